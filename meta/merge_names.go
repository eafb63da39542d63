package meta

import "errors"

func (op *Create) merge(t *txn) error {
	open := t.destination
	if op.Name == "" {
		open = t.follow // a file without a name brings back no directory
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

func (op *Link) merge(t *txn) error {
	dir, dirErr := t.destination(op.Dir)
	n, err := t.follow(op.Ino)
	if err := errors.Join(dirErr, err); err != nil || n.IsDir() {
		return orRefusal(err, ErrNotPermitted)
	}
	if n.departed() { // no link reaches into another container
		if n, err = t.duplicate(n); err != nil {
			return err
		}
		t.redirect(op.Ino, n.Ino)
	}
	return t.claimName(Link{n.Ino, dir.Ino, op.Name})
}

func (op *Remove) merge(t *txn) error {
	victim, err := t.find(op.Dir, op.Name, op.victim)
	if err != nil || !victim.expendable() {
		return err
	}
	return t.expend(victim)
}

// blind is for an orphan with no expectations. It takes what has the name now,
// and replaces nothing.
func (op *Rename) blind(t *txn) error {
	fromDir, fromErr := t.follow(op.FromDir)
	toDir, toErr := t.follow(op.ToDir)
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
	dir, dirErr := t.destination(op.ToDir)
	subject, subjectErr := t.find(op.FromDir, op.FromName, op.subject)
	victim, err := t.find(op.ToDir, op.ToName, op.victim)
	if err := errors.Join(dirErr, subjectErr, err); err != nil {
		return err
	}
	to := Link{subject.Ino, dir.Ino, op.ToName}
	if moves, err := t.lift(subject, to); err != nil || !moves {
		return err
	}
	if victim.Ino != subject.Ino && victim.expendable() {
		if err := t.expend(victim); err != nil {
			return err
		}
	}
	if err := t.claimName(to); err != nil {
		return err
	}
	if subject.there && subject.edited {
		t.putRedirect(subject.at.Dir, subject.at.Name, to.code) // see claimName
	}
	return nil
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
// brings it back if it has been removed. The top stands in for one that a
// failover has lost.
func (t *txn) destination(ino Ino) (Inode, error) {
	meant, err := here(t.follow(ino))
	if errors.Is(err, ErrNotFound) && t.info.Generation != 0 {
		meant, err = t.Inode(TopOf(t.info.Container))
	}
	if err != nil {
		return meant, err
	}
	dir, err := t.reviveDir(meant)
	if err == nil && dir.Ino != meant.Ino {
		t.redirect(ino, dir.Ino)
	}
	return dir, err
}

// lift takes an inode from its name, and reports whether it is to get the new
// one. A rename beats a removal, but not an earlier rename, nor a Prune.
func (t *txn) lift(f found, to Link) (moves bool, err error) {
	if !f.there {
		return f.Ino != 0 && f.Links == 0 && f.MovedTo == 0, nil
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

// claimName is place for a name that the origin believes to be free.
//
// Many editors save by moving the file to a backup and making a new one. If that
// took along an edit which the origin had not seen, the edit gets its name back.
func (t *txn) claimName(at Link) error {
	var backup Link
	if t.origin.redirectsEnd != 0 && at.Name != "" {
		if err := t.readOptional(t.redirectKey(at.Dir, at.Name), backup.code); err != nil {
			return err
		}
	}
	if backup.Ino != 0 {
		t.Writes.Delete(t.redirectKey(at.Dir, at.Name))
		there, err := t.exists(backup)
		if err == nil && there {
			err = errors.Join(t.unlink(backup), t.place(Link{backup.Ino, at.Dir, at.Name}))
		}
		if err != nil {
			return err
		}
	}
	return t.place(at)
}
