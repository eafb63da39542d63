package volume

import "github.com/fluidfs/fluidfs/meta"

// maxCarryClaims is how often an op claims a lease to carry a name under. Two nodes
// that both need one in a directory could take it from each other again and again.
const maxCarryClaims = 4

// carry is for a name that is about to move into this container, or within it. The
// kernel takes its entry and attributes along with the time that they have left, and
// cannot be made to drop them before the call has returned. So if it may have any,
// they move only to where a lease covers them, and carry returns what to wait for
// until then. The caller withholds new ones, so they run out even if no lease can be had.
func (l leased) carry(t *ticket, from *promises, to promise) (wait <-chan struct{}) {
	if l.holds(to.dir, meta.ReadRight) {
		to.made, to.until = l.now, from.end()
		l.c.promises.repeat(to)
		return nil
	}
	if !from.about(to.ino, l.now) {
		return nil
	}
	s := &l.c.view.standing
	claims := []meta.Claim{{Dir: to.dir, Right: meta.WriteRight, Take: true}}
	if s.mayTake() && t.carryClaims < maxCarryClaims && l.c.claim(claims, s.own.Term, l.now) {
		t.carryClaims++
	}
	return s.changed
}

func (l leased) carryName(t *ticket, from, to target) (wait <-chan struct{}) {
	e, err := l.Lookup(from.dir, from.name)
	if err != nil {
		return nil // the op will find out
	}
	return l.carry(t, &l.c.promises, promise{dir: to.dir, name: to.name, isDir: e.IsDir(), ino: e.Ino})
}

// carryAll is carry for each name that an op moves.
func (l leased) carryAll(t *ticket) (wait <-chan struct{}) {
	switch op := t.op.Change.(type) {
	case *meta.Rename:
		from, to := target{dir: op.FromDir, name: op.FromName}, target{dir: op.ToDir, name: op.ToName}
		if wait = l.carryName(t, from, to); wait == nil && op.Mode == meta.Exchange {
			wait = l.carryName(t, to, from)
		}
	case *meta.Prepare:
		if source := l.c.v.find(op.Rename.FromDir.Container()); source != nil {
			wait = l.carry(t, &source.promises, promise{dir: op.Rename.ToDir, name: op.Rename.ToName, ino: op.Image.Inode.Ino})
		}
	}
	return wait
}
