package meta

import "errors"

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
	to := linkOf(subject.Ino, dir.Ino, op.ToName)
	if moves, err := t.mayMove(subject, to); err != nil || !moves {
		return err
	}
	if err := t.replace(subject, victim, to); err != nil || victim.Ino == subject.Ino {
		return err
	}
	return t.spend(victim, op.victim)
}

func (t *txn) replace(subject, victim found, to Link) error {
	replaces := victim.Ino != subject.Ino && victim.Ino != to.Dir && victim.expendable()
	if replaces {
		if err := t.expend(victim); err != nil {
			return err
		}
	}
	if err := t.lift(subject); err != nil {
		return err
	}
	if err := t.claimName(to); err != nil {
		return err
	}
	if subject.there && subject.edited {
		t.noteBackup(t.id, Link{Dir: subject.at.Dir, Name: subject.wanted}, to)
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
	first, second := move{a, linkOf(a.Ino, toDir.Ino, op.ToName)}, move{b, linkOf(b.Ino, fromDir.Ino, op.FromName)}
	turns := [][]move{{first, second}}
	// One that is astray may lie within the other, and holds no name that the other needs.
	if a.astray {
		turns = [][]move{{second}, {first}}
	} else if b.astray {
		turns = [][]move{{first}, {second}}
	}
	var moved []move
	for _, turn := range turns {
		more, err := t.moveAll(turn)
		if moved = append(moved, more...); err != nil {
			return err
		}
	}
	for _, m := range moved {
		if err := t.vacate(m.found); err != nil {
			return err
		}
	}
	return nil
}

type move struct {
	found
	to Link
}

// moveAll takes their names from those that have not been edited, and then gives them new ones.
func (t *txn) moveAll(moves []move) (moved []move, err error) {
	for _, m := range moves {
		if m.edited {
			continue
		}
		may, err := t.mayMove(m.found, m.to)
		if may && err == nil {
			moved, err = append(moved, m), t.lift(m.found)
		}
		if err != nil {
			return nil, err
		}
	}
	for i := 0; i < len(moved) && err == nil; i++ {
		err = t.place(moved[i].to)
	}
	return moved, err
}

// mayMove reports whether an inode is to get a new name. If that would make a cycle,
// it lists the move as undone.
func (t *txn) mayMove(f found, to Link) (bool, error) {
	if !f.there {
		return f.movable(), nil
	}
	dir, err := t.Inode(to.Dir)
	if err == nil {
		err = t.outside(&f.Inode, &dir)
	}
	if errors.Is(err, ErrInvalid) {
		return false, t.list(Conflict{At: f.at, Wanted: to, Undone: true})
	}
	return err == nil, err
}

// lift takes an inode from its name, if it has one.
func (t *txn) lift(f found) error {
	if !f.there {
		t.exhume(f.Inode)
		return nil
	}
	return t.unlink(f.at)
}
