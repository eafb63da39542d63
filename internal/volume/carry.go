package volume

import "github.com/fluidfs/fluidfs/meta"

// carry is for a name that is about to move into this container, or within it. The
// kernel takes its entry and attributes along with the time that they have left, and
// cannot be made to drop them before the call has returned. So if it may have any,
// they move only to where a lease covers them, and carry returns what to wait for
// until then. The caller withholds new ones, so they run out even if no lease can be had.
func (l leased) carry(from *promises, to promise) (wait <-chan struct{}) {
	if l.holds(to.dir, meta.ReadRight) {
		to.made, to.until = l.now, from.end()
		l.c.promises.repeat(to)
		return nil
	}
	if !from.about(to.ino, l.now) {
		return nil
	}
	s := &l.c.view.standing
	if s.mayTake() {
		l.c.claim([]meta.Claim{{Dir: to.dir, Right: meta.WriteRight, Take: true}}, s.own.Term, l.now)
	}
	return s.changed
}

func (l leased) carryName(from, to target) (wait <-chan struct{}) {
	e, err := l.Lookup(from.dir, from.name)
	if err != nil {
		return nil // the op will find out
	}
	return l.carry(&l.c.promises, promise{dir: to.dir, name: to.name, isDir: e.IsDir(), ino: e.Ino})
}

// carryAll is carry for each name that a change moves.
func (l leased) carryAll(change meta.Change) (wait <-chan struct{}) {
	switch op := change.(type) {
	case *meta.Rename:
		from, to := target{dir: op.FromDir, name: op.FromName}, target{dir: op.ToDir, name: op.ToName}
		if wait = l.carryName(from, to); wait == nil && op.Mode == meta.Exchange {
			wait = l.carryName(to, from)
		}
	case *meta.Prepare:
		if source := l.c.v.find(op.Rename.FromDir.Container()); source != nil {
			wait = l.carry(&source.promises, promise{dir: op.Rename.ToDir, name: op.Rename.ToName, ino: op.Image.Inode.Ino})
		}
	}
	return wait
}
