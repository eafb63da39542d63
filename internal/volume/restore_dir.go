package volume

import (
	"cmp"
	"context"
	"path"
	"slices"

	"github.com/fluidfs/fluidfs/meta"
)

func (r *restorer) restoreDir(ctx context.Context, was meta.Relic, now meta.Inode, at destination) (err error) {
	if slices.Contains(r.above, was.Ino) {
		return nil // by clocks that disagree, two directories were in each other
	}
	if !now.IsDir() {
		if why := r.obstacle(now); why != nil {
			r.miss(at, why)
			return nil
		} else if now.Ino != 0 {
			r.touch(at, now)
			err = r.v.Remove(ctx, meta.Remove{Dir: at.dir, Name: at.name})
		}
		if err == nil {
			now, err = r.makeDir(ctx, was, at)
		}
	} else if r.Replace || was.Links == 0 && now.IsEmpty() { // as an interruption may leave it
		err = r.dress(ctx, was, now, at)
	} else if was.Links == 0 && !was.IsGuardedBy(now) {
		r.miss(at, ErrExposed)
		return nil
	}
	if err != nil {
		return err
	}

	var first meta.Tenure // to have ended
	r.above = append(r.above, was.Ino)
	complete, err := r.Past.List(was.Ino, func(t meta.Tenure) error {
		if t.Ended() && (!first.Ended() || endedBefore(t, first)) {
			first = t
		}
		return r.restore(ctx, t, destination{now.Ino, t.Name, path.Join(at.path, t.Name)})
	})
	if r.above = r.above[:len(r.above)-1]; err != nil {
		return err
	} else if !complete {
		r.miss(at, ErrIncomplete)
	}
	if first.Ended() {
		was.Mtime = first.DirMtime
	}
	if now.Ino != was.Ino { // or else it has changed, and must say so to those who go by its time
		r.queue = append(r.queue, &placement{destination: at, was: meta.Relic{Inode: was.Inode}, made: made{ino: now.Ino}})
	}
	return nil
}

func endedBefore(a, b meta.Tenure) bool {
	return cmp.Or(a.Until.Compare(b.Until), cmp.Compare(a.By.Seq, b.By.Seq)) < 0
}

func (r *restorer) makeDir(ctx context.Context, was meta.Relic, at destination) (meta.Inode, error) {
	r.touch(at, meta.Inode{})
	n, err := r.make(ctx, was, at.dir, at.name)
	if err == nil {
		r.done.Dirs++
	}
	return n, err
}

// dress gives a directory that is there the attributes that it had. Extended ones that it
// has gained stay, since they would be in no history.
func (r *restorer) dress(ctx context.Context, was meta.Relic, now meta.Inode, at destination) error {
	var has meta.Relic
	err := r.v.ReadView(now.Ino.Container(), func(t meta.Tree) (err error) {
		has, err = t.Relic(now.Ino)
		return err
	})
	if err == nil && (has.Mode != was.Mode || has.UID != was.UID || has.GID != was.GID) {
		r.touch(at, now)
		err = r.setAttrs(ctx, was, now.Ino, 0)
	}
	for _, x := range was.Xattrs {
		if err == nil && !slices.Contains(has.Xattrs, x) {
			x.Ino = now.Ino
			err = r.v.SetXattr(ctx, x)
		}
	}
	return err
}
