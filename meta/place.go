package meta

import "errors"

// place gives an inode a name in a directory that exists. If the name is taken,
// its holder keeps it, and the inode is merged with that or set beside it.
func (t *txn) place(at Link) error {
	if !validName(at.Name) {
		return ErrInvalid
	}
	n, err := t.record(at.Ino)
	if err != nil {
		return err
	}
	holder, err := t.holder(at)
	if errors.Is(err, ErrNotFound) {
		return t.link(at)
	} else if err != nil {
		return err
	}
	switch same, err := t.alike(n, holder); {
	case err != nil:
		return err
	case !same:
		return t.setAside(at)
	case n.Links > 0:
		return nil // it has other names
	case n.IsDir():
		t.redirect(n.Ino, holder.Ino)
		if n.into = holder.Ino; n.Parent != 0 {
			t.putInode(&n)
			return nil // it keeps its ancestry, which leases go by
		}
	}
	n.Parent, n.name, n.neverNamed, n.Merged = at.Dir, at.Name, false, n.IsRegular()
	t.putInode(&n)
	return nil
}

// holder returns the inode that has the name which another wants.
func (t *txn) holder(at Link) (Inode, error) {
	if _, err := t.directory(at.Dir); err != nil {
		return Inode{}, err
	}
	e, err := t.Lookup(at.Dir, at.Name)
	if err != nil {
		return Inode{}, err
	}
	return t.record(e.Ino)
}

// alike reports whether no content is lost if another inode stands for n.
func (t *txn) alike(n, other Inode) (bool, error) {
	if n.Mode&TypeMask != other.Mode&TypeMask || n.Size != other.Size || n.isGraft() || other.isGraft() {
		return false, nil
	}
	if !n.IsRegular() {
		return n.entries == 0 && n.doubts == 0 && n.Target == other.Target && n.Device == other.Device, nil
	}
	a, aErr := t.Version(n.Ino, n.Version)
	b, bErr := t.Version(other.Ino, other.Version)
	return a.Recipe.Equal(b.Recipe), errors.Join(aErr, bErr)
}

// setAside makes an inode a conflict copy, beside the name that it wanted.
func (t *txn) setAside(wanted Link) error {
	at, err := t.beside(wanted)
	if err != nil {
		return err
	}
	if err := t.link(at); err != nil {
		return err
	}
	return t.list(Conflict{At: at, Wanted: wanted})
}

// beside returns a conflict name that is free.
func (t *txn) beside(wanted Link) (at Link, err error) {
	at = wanted
	for attempt := 1; err == nil; attempt++ {
		at.Name = conflictName(wanted.Name, t.nodeName(), t.now, attempt)
		_, err = t.Lookup(at.Dir, at.Name)
	}
	if errors.Is(err, ErrNotFound) {
		err = nil
	}
	return at, err
}

// revive gives an inode that has no name its last one back, and likewise the
// directories above it. It goes by last names alone, which never form a cycle.
func (t *txn) revive(n Inode) error {
	dir, err := t.Inode(n.Parent)
	if err == nil {
		dir, err = t.reviveDir(dir)
	}
	if err != nil {
		return err
	}
	return t.place(Link{n.Ino, dir.Ino, n.name})
}

// reviveDir returns a directory that exists: this one, brought back if need be,
// or the one that has taken its name.
func (t *txn) reviveDir(dir Inode) (_ Inode, err error) {
	switch {
	case !dir.IsDir():
		return dir, ErrNotDir
	case dir.Links > 0:
		return dir, nil
	}
	if err := t.revive(dir); err != nil {
		return dir, err
	}
	if dir, err = t.Inode(dir.Ino); err != nil || dir.Links > 0 {
		return dir, err
	}
	return t.follow(dir.Ino)
}

// reconsider is for a file that lost a name and has new content. A copy goes if
// it has become like the winner, and one that had gone for that reason returns.
func (t *txn) reconsider(n Inode) error {
	if n.Merged {
		return t.revive(n)
	}
	list, err := t.ConflictsOf(n)
	if err != nil || len(list) == 0 {
		return err
	}
	k := list[0]
	holder, err := t.holder(k.Wanted)
	if errors.Is(err, ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	if same, err := t.alike(n, holder); err != nil || !same {
		t.Trial.Outcome.Copy = n.Ino
		return err
	}
	if err := t.unlink(k.At); err != nil {
		return err
	}
	return t.place(k.Wanted)
}

// link adds a name that is free.
func (t *txn) link(at Link) error {
	dir, err := t.directory(at.Dir)
	if err != nil {
		return err
	}
	return t.update(at.Ino, func(n *Inode) error {
		if n.IsDir() && !n.isGraft() && n.Parent != 0 && n.Parent != at.Dir {
			t.Moves = append(t.Moves, Move{Dir: n.Ino, From: n.Parent, To: at.Dir})
		}
		t.attach(&dir, n, at.Name, 0)
		t.putInode(&dir)
		t.announce(n.Ino, OpID{})
		return nil
	})
}

// unlink takes away a name that exists.
func (t *txn) unlink(at Link) error {
	dir, dirErr := t.directory(at.Dir)
	e, err := t.Lookup(at.Dir, at.Name)
	if err := errors.Join(dirErr, err); err != nil {
		return err
	}
	return t.update(at.Ino, func(n *Inode) error {
		err := t.detach(&dir, n, e)
		t.putInode(&dir)
		return err
	})
}
