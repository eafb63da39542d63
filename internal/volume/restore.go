package volume

import (
	"cmp"
	"context"
	"errors"
	"path"
	"slices"

	"github.com/fluidfs/fluidfs/meta"
)

// A restore walks a past tree, and makes what the present one lacks by ordinary ops. A file
// is made anew without a name, and gets one only when it is whole and its content has
// committed (restore_place.go). So an interruption leaves no half of one, and what it
// replaces stays in the history with its attributes. Nothing else is ever removed.

// Why something was not restored, or not quite.
var (
	ErrExpired     = errors.New("it has expired")
	ErrOlder       = errors.New("its version of that time has expired, so it has the one before")
	ErrIncomplete  = errors.New("some of what it held may have expired")
	ErrCollected   = errors.New("its content has been collected, or is lost")
	ErrNotAtHand   = errors.New("this node is cut off and lacks its content: run the command again when it is connected")
	ErrExposed     = errors.New("the directory that has its name now is open to more users: restore it to a new name, with --to")
	ErrOccupied    = errors.New("something else has its name now")
	ErrInUse       = errors.New("the file that has its name now is open for writing")
	ErrNoContainer = errors.New("it is a container that has been removed, or that this node does not follow")

	// ErrNoPast says that the path had nothing to restore.
	ErrNoPast = errors.New("nothing was there")
)

// maxMisses is how many are named.
const maxMisses = 100

// Restoration says what to bring back, and where.
type Restoration struct {
	Past     meta.Past
	From, To string // clean paths from "/"
	Replace  bool   // what has a name now makes way
	UID, GID uint32 // of whoever asks
	Progress func(Restored)
}

// Restored is what a restore has done.
type Restored struct {
	Files, Dirs, Bytes int64
	Unchanged          int64 // files that were as they had been
	Missed             int64
	Misses             []Miss // the first of those
}

// Miss is a path that is not as it was.
type Miss struct {
	Path string
	Why  error
}

// destination is where something is to be.
type destination struct {
	dir        meta.Ino
	name, path string
}

type restorer struct {
	Restoration
	v     *Volume
	done  Restored
	above []meta.Ino // the past's directories that are being walked
	batch
}

// Restore brings back a file or a tree. Beside an error, it says how far it got.
func (v *Volume) Restore(ctx context.Context, what Restoration) (Restored, error) {
	r := &restorer{Restoration: what, v: v, batch: batch{links: map[linkKey]*made{}}}
	found := false
	err := what.Past.Find(what.From, func(t meta.Tenure) error {
		found = true
		at, err := r.destinationOf(ctx, what.To)
		if err != nil {
			return err
		}
		return r.restore(ctx, t, at)
	})
	if err == nil && !found {
		err = ErrNoPast
	} else if err == nil {
		err = r.flush(ctx)
	}
	if len(r.changed) > 0 {
		err = cmp.Or(err, v.expire(context.WithoutCancel(ctx), r.changed...))
	}
	return r.done, err
}

// destinationOf follows a path. In place, it puts back the directories that are missing on the way.
func (r *restorer) destinationOf(ctx context.Context, name string) (destination, error) {
	if name == "/" {
		return destination{dir: meta.Root, path: name}, nil
	}
	parent, err := r.destinationOf(ctx, path.Dir(name))
	if err != nil {
		return destination{}, err
	}
	dir, err := r.occupant(ctx, parent)
	if err == nil && dir.Ino == 0 && r.From == r.To {
		var was meta.Relic
		if was, err = r.Past.Ancestor(parent.path); err == nil {
			dir, err = r.makeDir(ctx, was, parent)
		}
	}
	switch {
	case err != nil:
	case dir.Ino == 0:
		err = meta.ErrNotFound
	case !dir.IsDir():
		err = meta.ErrNotDir
	}
	return destination{dir.Ino, path.Base(name), name}, err
}

// occupant returns what is at a destination now, or zero.
func (r *restorer) occupant(ctx context.Context, at destination) (meta.Inode, error) {
	if at.name == "" {
		top, err := r.v.Stat(ctx, at.dir)
		return top.Inode, err
	}
	a, err := r.v.Lookup(ctx, at.dir, at.name)
	if errors.Is(err, meta.ErrNotFound) {
		return meta.Inode{}, nil
	} else if err == nil && isFrozen(a.Ino) {
		err = ErrReadOnly
	}
	return a.Inode, err
}

func (r *restorer) miss(at destination, why error) {
	if r.done.Missed++; len(r.done.Misses) < maxMisses {
		r.done.Misses = append(r.done.Misses, Miss{at.path, why})
	}
}

func (r *restorer) restore(ctx context.Context, t meta.Tenure, at destination) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if r.full() {
		if err := r.flush(ctx); err != nil {
			return err
		}
	}
	if !r.Replace && !t.Ended() && t.Dir == at.dir && t.Name == at.name && t.Type != meta.TypeDir {
		return nil // it was never deleted
	}
	was, err := r.Past.Relic(t)
	switch {
	case errors.Is(err, meta.ErrElsewhere):
		return nil
	case errors.Is(err, meta.ErrNotFound) && t.Ino.IsTop():
		r.miss(at, ErrNoContainer)
		return nil
	case errors.Is(err, meta.ErrNotFound):
		r.miss(at, ErrExpired)
		return nil
	case err != nil:
		return err
	}
	if was.Older {
		r.miss(at, ErrOlder)
	}
	now, err := r.occupant(ctx, at)
	switch {
	case errors.Is(err, ErrReadOnly) && len(r.above) > 0:
		r.miss(at, ErrOccupied)
		return nil
	case err != nil:
		return err
	case was.IsDir():
		return r.restoreDir(ctx, was, now, at)
	}
	return r.restoreFile(ctx, was, now, at)
}

// obstacle says why what is at a destination must stay, if it must.
func (r *restorer) obstacle(now meta.Inode) error {
	switch f := r.v.files.find(now.Ino); {
	case now.Ino == 0:
		return nil
	case !r.Replace || now.IsDir():
		return ErrOccupied
	case f != nil && (f.writers.Load() > 0 || f.summary.Load() != nil):
		return ErrInUse // what is written to a file with no name is kept nowhere
	}
	return nil
}

func (r *restorer) restoreFile(ctx context.Context, was meta.Relic, now meta.Inode, at destination) error {
	p, key := &placement{destination: at, was: was.LimitedTo(r.UID, r.GID), over: now}, linkKey{was.Ino, at.dir.Container()}
	same, err := r.isLike(at, now.Ino, was, p.was) // one that is intact keeps its privileges
	if err != nil {
		return err
	}
	if p.sibling = r.links[key]; same && (p.sibling == nil || p.sibling.ino == now.Ino || !r.Replace) {
		p.ino = now.Ino
		r.done.Unchanged++
	} else if why := r.obstacle(now); why != nil {
		r.miss(at, why)
		return nil
	} else if err := r.stage(ctx, p); err != nil {
		return err
	}
	if was.Linked && p.sibling == nil && len(r.links) < maxLinked {
		p.first = new(p.made)
		r.links[key] = p.first
	}
	return nil
}

// isLike reports whether an inode has a name in a destination's container, and is like one of some files.
func (r *restorer) isLike(at destination, ino meta.Ino, files ...meta.Relic) (same bool, err error) {
	if f := r.v.files.find(ino); ino == 0 || f != nil && f.summary.Load() != nil {
		return false, nil
	}
	err = r.v.ReadView(at.dir.Container(), func(t meta.Tree) error {
		now, err := t.Relic(ino)
		same = err == nil && now.Links > 0 && slices.ContainsFunc(files, now.Like)
		return err
	})
	if errors.Is(err, meta.ErrNotFound) {
		err = nil
	}
	return same, err
}
