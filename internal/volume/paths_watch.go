package volume

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	maxWatchActions = 1024
	maxWatchBytes   = 512 << 10 // of paths
)

// bookmarks are how far a watch has read the history of each container. It needs them
// all, since a rename into its path is told by the container that the file has left.
// So no container waits for another, and an idle one is never woken.
type bookmarks map[ident.Container]bookmark

type bookmark struct {
	meta.Mark
	ended bool // the container was sealed, and had no more
}

func (b *bookmarks) code(c *codec.Codec) {
	codeTokenFormat(c)
	ids := slices.Sorted(maps.Keys(*b))
	codec.Slice(c, &ids, func(id *ident.Container, c *codec.Codec) {
		codec.Uint(c, id)
		c.Require(ident.Top <= *id && *id <= ident.LastContainer)
		mark := (*b)[*id]
		mark.Code(c)
		c.Bool(&mark.ended)
		(*b)[*id] = mark
	})
	c.Require(len(ids) > 0)
}

// Watch implements bypath.Tree.
func (p *paths) Watch(ctx context.Context, path string, cursor []byte) ([]bypath.Event, []byte, error) {
	w := watcher{v: p.v, path: path, marks: bookmarks{}}
	if cursor != nil && codec.Decode(cursor, w.marks.code) != nil {
		return nil, nil, bypath.ErrBadCursor
	}
	for was := maps.Clone(w.marks); ; {
		moved := p.v.moved.Next()
		// A container that is not here would look like one in which nothing happens.
		_, err := p.follow(ctx, path, quest{Demand: anyState})
		if err == nil && cursor == nil {
			err = w.skipToEnd()
		} else if err == nil {
			err = w.advance()
		}
		if err != nil {
			return nil, nil, err
		} else if !maps.Equal(w.marks, was) {
			return w.events, codec.Encode(w.marks.code), nil
		}
		select {
		case <-moved:
		case <-p.v.stopped:
			return nil, nil, ErrStopped
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		}
	}
}

// watcher makes one batch of events.
type watcher struct {
	v      *Volume
	path   string
	marks  bookmarks
	events []bypath.Event
	bytes  int
	dirs   map[meta.Ino]string // their paths, as of the marks
}

// extent returns the end of a container's history. It fails with meta.ErrNotFound if
// this node has none of it.
func (c *Container) extent() (bookmark, error) {
	return committed(c, func(t meta.Tree) (bookmark, error) {
		in, infoErr := t.Info()
		mark, err := t.Mark()
		return bookmark{mark, in.Sealed}, errors.Join(infoErr, err)
	})
}

func (w *watcher) skipToEnd() error {
	for id, c := range w.v.roster.all() {
		if end, err := c.extent(); err == nil {
			w.marks[id] = end
		} else if !errors.Is(err, meta.ErrNotFound) {
			return err
		}
	}
	return nil
}

// advance reads on. It leaves the marks alone if this node has yet to reach them.
func (w *watcher) advance() error {
	actions, ends, err := w.gather()
	if errors.Is(err, bypath.ErrBehind) {
		return nil
	}
	for count := 0; err == nil && len(actions) > 0 && count < maxWatchActions && w.bytes < maxWatchBytes; {
		at, n := actions[0].Position, 1
		for n < len(actions) && actions[n].Position == at {
			n++
		}
		if err = w.tell(actions[:n]); errors.Is(err, bypath.ErrBehind) {
			return nil
		}
		w.marks[at.Container] = bookmark{Mark: meta.Mark{Generation: ends[at.Container].Generation, Stamp: at.Stamp}}
		actions, count = actions[n:], count+n
	}
	for id, end := range ends {
		if mark, known := w.marks[id]; known && mark.Stamp == end.Stamp {
			w.marks[id] = end
		}
	}
	maps.DeleteFunc(w.marks, func(id ident.Container, _ bookmark) bool { return w.v.isRemoved(id) })
	return err
}

// gather returns what follows the marks, in the order of the history.
func (w *watcher) gather() (actions []meta.Action, ends bookmarks, _ error) {
	ends = bookmarks{}
	for id, mark := range w.marks {
		if w.v.isRemoved(id) && !mark.ended {
			return nil, nil, bypath.ErrOldCursor
		}
	}
	for id, c := range w.v.roster.all() {
		mark := w.marks[id]
		end, err := c.extent()
		switch {
		case w.v.isRemoved(id), errors.Is(err, meta.ErrNotFound):
			continue
		case err != nil:
			return nil, nil, err
		case end.Generation < mark.Generation, end.Generation == mark.Generation && end.Stamp.Compare(mark.Stamp) < 0:
			return nil, nil, bypath.ErrBehind
		}
		if ends[id] = end; end.Mark == mark.Mark {
			continue
		}
		more, err := committed(c, func(t meta.Tree) ([]meta.Action, error) {
			if now, err := t.Mark(); err != nil || now.Generation != end.Generation {
				return nil, errors.Join(err, bypath.ErrBehind) // it has only just failed over
			}
			return t.ActionsAfter(mark.Mark, maxWatchActions)
		})
		if errors.Is(err, meta.ErrNotFound) {
			err = bypath.ErrOldCursor
		}
		if err != nil {
			return nil, nil, err
		}
		actions = append(actions, more...)
	}
	slices.SortStableFunc(actions, func(a, b meta.Action) int { return a.Position.Compare(b.Position) })
	return actions, ends, nil
}
