package meta

import "errors"

func (op *Create) merge(t *txn) error {
	open := t.destination
	if op.Name == "" {
		open = t.meantDir // a file without a name brings back no directory
	}
	dir, err := open(op.Dir)
	if err != nil {
		return err
	}
	n, err := op.inode(t, dir)
	if err != nil {
		return err
	}
	if t.putInode(&n); n.neverNamed {
		return nil
	}
	return t.unlessOusted(n, linkOf(n.Ino, dir.Ino, op.Name), t.claimName)
}

func (op *Link) merge(t *txn) error {
	dir, dirErr := t.destination(op.Dir)
	n, err := t.bearer(op.Ino, op.version)
	if err == nil {
		n, err = t.standIn(n, op.version)
	}
	if err := errors.Join(dirErr, err); err != nil || n.IsDir() {
		return orRefusal(err, ErrNotPermitted)
	}
	if gone := n; gone.departed() { // no link reaches into another container
		if n, err = t.duplicate(gone); err != nil {
			return err
		}
		gone.into = n.Ino
		t.putInode(&gone)
	} else {
		t.exhume(n)
	}
	return t.claimName(linkOf(n.Ino, dir.Ino, op.Name))
}

func (op *Remove) merge(t *txn) error {
	victim, err := t.find(op.Dir, op.Name, op.victim)
	spare, spareErr := t.spare(victim)
	switch err = errors.Join(err, spareErr); {
	case err != nil:
	case spare || victim.expendable():
		if err = t.expend(victim); err == nil {
			err = t.vacate(victim)
		}
	default:
		err = t.relinquish(victim)
	}
	if err != nil {
		return err
	}
	return t.spend(victim, op.victim)
}

// destination returns the directory that the origin means to put a name in, and
// brings it back if it has been removed.
func (t *txn) destination(ino Ino) (Inode, error) {
	dir, err := t.meantDir(ino)
	if err != nil {
		return dir, err
	}
	return t.reviveDir(dir)
}
