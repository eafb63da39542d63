package volume

import (
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/meta"
)

var changes = [...]bypath.Change{
	meta.Created: bypath.Created, meta.Linked: bypath.Created, meta.Forked: bypath.Created,
	meta.Removed: bypath.Deleted, meta.Renamed: bypath.Renamed, meta.Written: bypath.Rewritten,
	meta.Changed: 0, // attributes make no event
}

// tell adds the events of one op, all or none.
func (w *watcher) tell(actions []meta.Action) error {
	// Its paths lead through the directories as the op has left them.
	in, stamp := actions[0].Position.Container, actions[0].Position.Stamp
	movesDirs := slices.ContainsFunc(actions, func(a meta.Action) bool { return a.Type == meta.TypeDir && a.Verb != meta.Changed })
	if movesDirs || w.dirs == nil {
		w.dirs = map[meta.Ino]string{}
	}
	then := func(dir meta.Ino) meta.Stamp {
		if dir.Container() == in {
			return stamp
		}
		return w.marks[dir.Container()].Stamp
	}
	var events []bypath.Event
	for i, a := range actions {
		if _, read := w.marks[a.At.Ino.Container()]; a.At.Ino.IsTop() && a.Verb == meta.Created && !read && w.v.isRemoved(a.At.Ino.Container()) {
			return bypath.ErrOldCursor // it has come and gone, with its history
		}
		e := bypath.Event{Change: changeOf(a, actions[:i], actions)}
		if e.Change == 0 {
			continue
		}
		var err, oldErr error
		if e.Path, err = w.pathOf(a.At, then); e.Change == bypath.Renamed {
			e.OldPath, oldErr = w.pathOf(a.From, then)
		}
		switch {
		case isAbsent(err) && oldErr == nil && e.Change == bypath.Renamed: // to where this node cannot see
			e = bypath.Event{Change: bypath.Deleted, Path: e.OldPath}
		case isAbsent(err):
			continue
		case err != nil || oldErr != nil:
			return errors.Join(err, oldErr)
		}
		if e.Touches(w.path) {
			events, w.bytes = append(events, e), w.bytes+len(e.Path)+len(e.OldPath)
		}
	}
	w.events = append(w.events, events...)
	return nil
}

// changeOf returns what to call one of an op's actions, or zero if others say it all.
func changeOf(a meta.Action, before, all []meta.Action) bypath.Change {
	switch {
	case a.Verb == meta.Written && slices.ContainsFunc(before, func(b meta.Action) bool { return b.At == a.At && b.Verb == meta.Created }):
		return 0
	case a.Verb == meta.Renamed && slices.ContainsFunc(all, func(b meta.Action) bool {
		return b.At.Dir == a.From.Dir && b.At.Name == a.From.Name && b.Verb == meta.Renamed && b.From.Dir == a.At.Dir && b.From.Name == a.At.Name
	}):
		return bypath.Created // an exchange is no two renames in turn
	}
	return changes[a.Verb]
}

// pathOf returns the path of a name, by the stamps at which to look at its directories.
func (w *watcher) pathOf(at meta.Link, then func(meta.Ino) meta.Stamp) (string, error) {
	path, passed := "", map[meta.Ino]bool(nil)
	dir, known := w.dirs[at.Dir]
	for ino := at.Dir; !known && ino != meta.Root; {
		if passed[ino] { // last names of removed directories, which no path leads through
			return "", ErrNotFollowed
		} else if passed == nil {
			passed = map[meta.Ino]bool{}
		}
		passed[ino] = true
		place, err := w.placeOf(ino, then)
		if err != nil {
			return "", err
		}
		ino, path = place.Dir, "/"+place.Name+path
	}
	if !known {
		dir, w.dirs[at.Dir] = path, path
	}
	return dir + "/" + at.Name, nil
}

func (w *watcher) placeOf(dir meta.Ino, then func(meta.Ino) meta.Stamp) (meta.Link, error) {
	c, err := w.historyOf(dir)
	if err == nil && dir.IsTop() { // its name is in the parent
		var in meta.Info
		if in, err = committed(c, meta.Tree.Info); err == nil {
			c, err = w.historyOf(in.Dir)
		}
	}
	var place meta.Link
	if err == nil {
		place, err = committed(c, func(t meta.Tree) (meta.Link, error) { return t.PlaceAt(dir, then(meta.TopOf(c.id))) })
	}
	if errors.Is(err, meta.ErrNotFound) {
		err = bypath.ErrBehind // in the other container
		if made, _ := committed(c, func(t meta.Tree) (bool, error) { return t.HasMade(dir) }); made {
			err = bypath.ErrOldCursor // and it has expired there
		}
	}
	return place, err
}

func (w *watcher) historyOf(dir meta.Ino) (*Container, error) {
	switch id := dir.Container(); {
	case w.v.isRemoved(id):
		return nil, bypath.ErrOldCursor
	case w.v.find(id) != nil:
		return w.v.find(id), nil
	case !w.v.cfg.Follows(id):
		return nil, ErrNotFollowed
	}
	return nil, bypath.ErrBehind
}
