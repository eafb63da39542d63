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
	switch like, err := t.likeOne(n, holder, at); {
	case err != nil:
		return err
	case like.Ino == 0:
		return t.setAside(at)
	case n.Links > 0:
		return nil // it has other names
	default:
		return t.absorb(n, at, like)
	}
}

// likeOne returns the holder of a name or else one of its rivals, if that can stand
// for an inode which wants the name too.
func (t *txn) likeOne(n, holder Inode, at Link) (Inode, error) {
	if n.entries > 0 || n.doubts > 0 {
		return Inode{}, nil
	}
	if same, err := t.alike(n, holder); err != nil || same {
		return holder, err
	}
	rivals, err := t.rivals(at)
	if err != nil {
		return Inode{}, err
	}
	for _, k := range rivals {
		if rival, same, err := t.copyAlike(k, n); err != nil || same && rival.Ino != n.Ino {
			return rival, err
		}
	}
	return Inode{}, nil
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

// alike reports whether two inodes have the same content, a directory's entries aside.
func (t *txn) alike(n, other Inode) (bool, error) {
	if n.Mode&TypeMask != other.Mode&TypeMask || n.Size != other.Size || n.isGraft() || other.isGraft() {
		return false, nil
	}
	if !n.IsRegular() {
		return n.Target == other.Target && n.Device == other.Device, nil
	}
	a, aErr := t.Version(n.Ino, n.Version)
	b, bErr := t.Version(other.Ino, other.Version)
	return a.like(b), errors.Join(aErr, bErr)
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
	holder, err := t.holder(wanted)
	if err == nil {
		err = t.dispute(holder.Ino)
	}
	return errors.Join(unlessRefused(err), t.list(Conflict{At: at, Wanted: wanted}))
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
	return t.unlessOusted(n, linkOf(n.Ino, dir.Ino, n.name), t.place)
}

// reviveDir returns a directory that exists: this one, brought back if need be,
// or the one that has taken its name.
func (t *txn) reviveDir(dir Inode) (_ Inode, err error) {
	switch dir, err = t.survivor(dir, nil); {
	case err != nil:
		return dir, err
	case !dir.IsDir():
		return dir, ErrNotDir
	case dir.Links > 0:
		return dir, nil
	}
	if err := t.revive(dir); err != nil {
		return dir, err
	}
	return t.survivor(t.Inode(dir.Ino))
}

// reconsider is for a file that has new content. A copy goes if it has become like
// the winner, or the winner like it, and one that had gone for that reason returns.
func (t *txn) reconsider(n Inode) error {
	if n.Merged {
		return t.revive(n)
	}
	own, err := t.ConflictsOf(n)
	if len(own) > 0 && err == nil {
		err = t.withdraw(own[0], true)
	}
	if err != nil || !n.disputed {
		return err
	}
	rivals, err := t.rivals(linkOf(n.Ino, n.Parent, n.name))
	for i := 0; i < len(rivals) && err == nil; i++ {
		var same bool
		if _, same, err = t.copyAlike(rivals[i], n); same && err == nil {
			err = t.withdraw(rivals[i], rivals[i].At.Ino == n.Ino)
		}
	}
	return err
}

// copyAlike returns the copy of a conflict, and whether it is like an inode.
func (t *txn) copyAlike(k Conflict, n Inode) (_ Inode, same bool, _ error) {
	c, err := t.record(k.At.Ino)
	if err == nil {
		same, err = t.alike(c, n)
	}
	return c, same, err
}

// withdraw merges a copy into what it has become like, if anything.
func (t *txn) withdraw(k Conflict, written bool) error {
	if there, err := t.exists(k.At); !there {
		return err // a file with two names may be its own rival
	}
	n, copyErr := t.record(k.At.Ino)
	holder, err := t.holder(k.Wanted)
	if err := errors.Join(copyErr, err); err != nil {
		return unlessRefused(err)
	}
	like, err := t.likeOne(n, holder, k.Wanted)
	// A strong op cannot say that it is aware, but no write has made a file like itself.
	if err != nil || like.Ino == 0 || t.aware || like.Ino == n.Ino && !t.eventual {
		if written {
			t.Trial.Outcome.Copy = n.Ino
		}
		return err
	}
	t.tidied = true
	return t.relink(k.At, k.Wanted)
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
		// A name that is taken over keeps its offset, as in a Rename that is not merged.
		t.attach(&dir, n, at.Name, t.offsets[Link{Dir: at.Dir, Name: at.Name}])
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
	if t.offsets == nil {
		t.offsets = map[Link]uint64{}
	}
	t.offsets[Link{Dir: at.Dir, Name: at.Name}] = e.Offset
	return t.update(at.Ino, func(n *Inode) error {
		err := t.detach(&dir, n, e)
		t.putInode(&dir)
		return err
	})
}
