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
	return t.claimName(Link{n.Ino, dir.Ino, op.Name})
}

func (op *Link) merge(t *txn) error { return (&linkVersion{Link: *op}).merge(t) }

func (op *linkVersion) merge(t *txn) error {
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
	}
	return t.claimName(Link{n.Ino, dir.Ino, op.Name})
}

func (op *Remove) merge(t *txn) error {
	victim, err := t.find(op.Dir, op.Name, op.victim)
	if err != nil || !victim.expendable() {
		t.disown(victim.Inode)
		return err
	}
	if err := t.expend(victim); err != nil {
		return err
	}
	return t.vacate(victim)
}

// blind is for an orphan with no expectations. It takes what has the name now,
// and replaces nothing.
func (op *Rename) blind(t *txn) error {
	fromDir, fromErr := t.meantDir(op.FromDir)
	toDir, toErr := t.meantDir(op.ToDir)
	if err := errors.Join(fromErr, toErr); err != nil {
		return err
	}
	sighted := *op
	subject, err := t.holder(Link{Dir: fromDir.Ino, Name: op.FromName})
	if err != nil {
		return err
	}
	sighted.subject = subject.seen()
	switch other, err := t.holder(Link{Dir: toDir.Ino, Name: op.ToName}); {
	case errors.Is(err, ErrNotFound) && op.Mode != Exchange:
	case err != nil:
		return err
	case op.Mode == NoReplace:
		return ErrExists
	case op.Mode == Exchange, other.Ino == subject.Ino:
		sighted.victim = other.seen()
	}
	return sighted.merge(t)
}

func (op *Rename) merge(t *txn) error {
	if t.orphan && op.subject.ino == 0 {
		return op.blind(t)
	}
	if op.subject.ino == op.victim.ino {
		return nil
	}
	if op.Mode == Exchange {
		return op.mergeExchange(t)
	}
	if dir, err := t.meantDir(op.ToDir); err == nil && dir.Links == 0 { // it is not brought back in vain
		if subject, err := t.find(op.FromDir, op.FromName, op.subject); err != nil || !subject.movable() {
			return err
		}
	}
	dir, dirErr := t.destination(op.ToDir)
	subject, subjectErr := t.find(op.FromDir, op.FromName, op.subject)
	victim, err := t.findReplaced(op.ToDir, op.ToName, op.victim)
	if err := errors.Join(dirErr, subjectErr, err); err != nil {
		return err
	}
	return t.replace(subject, victim, Link{subject.Ino, dir.Ino, op.ToName})
}

func (t *txn) replace(subject, victim found, to Link) error {
	if moves, err := t.lift(subject, to); err != nil || !moves {
		return err
	}
	replaces := victim.Ino != subject.Ino && victim.expendable()
	if replaces {
		if err := t.expend(victim); err != nil {
			return err
		}
	}
	if err := t.claimName(to); err != nil {
		return err
	}
	if subject.there && subject.edited {
		t.noteBackup(subject.at, to)
	}
	if replaces && victim.astray {
		if err := t.promote(victim.Inode, victim.at, t.saw); err != nil {
			return err
		}
	}
	return t.vacate(subject)
}

// mergeExchange moves each side by itself, but not one that has been edited: a
// program that saves by swapping removes the old file next.
func (op *Rename) mergeExchange(t *txn) error {
	toDir, toErr := t.destination(op.ToDir)
	fromDir, fromErr := t.destination(op.FromDir)
	a, aErr := t.find(op.FromDir, op.FromName, op.subject)
	b, bErr := t.find(op.ToDir, op.ToName, op.victim)
	if err := errors.Join(toErr, fromErr, aErr, bErr); err != nil || a.Ino == b.Ino {
		return err
	}
	var lifted []Link
	for i, to := range []Link{{a.Ino, toDir.Ino, op.ToName}, {b.Ino, fromDir.Ino, op.FromName}} {
		if side := []found{a, b}[i]; !side.edited {
			moves, err := t.lift(side, to)
			if err != nil {
				return err
			} else if moves {
				lifted = append(lifted, to)
			}
		}
	}
	for _, to := range lifted {
		if err := t.place(to); err != nil {
			return err
		}
	}
	return nil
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

// lift takes an inode from its name, and reports whether it is to get the new one.
func (t *txn) lift(f found, to Link) (moves bool, err error) {
	if !f.there {
		return f.movable(), nil
	}
	dir, err := t.Inode(to.Dir)
	if err != nil {
		return false, err
	}
	if err := t.outside(&f.Inode, &dir); errors.Is(err, ErrInvalid) {
		return false, t.list(Conflict{At: f.at, Wanted: to, Undone: true})
	} else if err != nil {
		return false, err
	}
	return true, t.unlink(f.at)
}
