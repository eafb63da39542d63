package meta

import "errors"

// found is what has become of an inode that an op expected under a name.
type found struct {
	Inode
	there  bool // it has that name, or is the conflict copy that wanted it
	at     Link // where, if so
	edited bool // it has content that the op's origin had not seen
}

func (f found) expendable() bool { return f.there && !f.edited && f.entries == 0 && !f.isGraft() }

// expend removes what is expendable, once it is known to be.
func (t *txn) expend(f found) error {
	if err := f.Settled(); err != nil {
		return err
	}
	return t.unlink(f.at)
}

func (t *txn) find(dirIno Ino, name string, saw seen) (f found, err error) {
	if saw.ino == 0 {
		return f, nil
	}
	dir, dirErr := t.follow(dirIno)
	f.Inode, err = t.follow(saw.ino)
	if err := errors.Join(dirErr, err); err != nil {
		return f, err
	}
	unchanged, err := t.unchanged(f.Inode, saw.version)
	if err != nil {
		return f, err
	}
	locked, err := t.lockedByOther(f.Ino) // its holder may be editing it now
	if err != nil {
		return f, err
	}
	f.at, f.edited = Link{f.Ino, dir.Ino, name}, !unchanged || locked
	if f.there, err = t.exists(f.at); err != nil || f.there {
		return f, err
	}
	list, err := t.ConflictsOf(f.Inode)
	for _, k := range list {
		if k.Wanted == f.at && !k.Undone {
			f.there, f.at = true, k.At
			break
		}
	}
	return f, err
}

func (t *txn) exists(at Link) (bool, error) {
	n, err := t.holder(at)
	if errors.Is(err, ErrNotFound) {
		return false, nil
	}
	return n.Ino == at.Ino, err
}
