package meta

import (
	"errors"
	"strings"
)

// make makes what is missing of the path, and returns the last of that. It leaves a
// file for write to store.
func (op *Request) make(t *txn, at end) (n Inode, err error) {
	dir, err := t.directory(at.Dir())
	name, rest := at.Name, at.Rest
	for left := uint64(at.Missing()); err == nil; left-- {
		if !validName(name) {
			return n, ErrInvalid
		} else if len(name) > MaxNameBytes {
			return n, ErrNameTooLong
		}
		if n, err = op.inode(t, dir, left); err != nil {
			break
		}
		t.attach(&dir, &n, name, 0)
		t.putInode(&dir)
		if n.IsDir() {
			t.putInode(&n)
		}
		if left == 1 {
			break
		}
		dir = n
		name, rest, _ = strings.Cut(rest, "/")
	}
	return n, err
}

// inode returns a new one, for a name that is so far from the end of the path.
func (op *Request) inode(t *txn, dir Inode, left uint64) (Inode, error) {
	create := Heir(dir, left > 1 || op.Method == Mkdir)
	if left > op.Makes { // an orphan has lost directories that it saw
		ino, err := t.copyIno(t.info.Container)
		return Inode{Ino: ino, Mode: create.Mode, UID: dir.UID, GID: dir.GID, Atime: t.now, Mtime: t.now, Ctime: t.now}, err
	}
	create.Ino = op.LastIno + 1 - Ino(left)
	return create.inode(t, dir)
}

// Heir returns the Create, but for its name, of what is made by path. That has the owner
// and the permissions of its directory, so whoever can use the one can use the other.
func Heir(dir Inode, isDir bool) Create {
	create := Create{Dir: dir.Ino, Mode: TypeRegular | dir.Mode&0o664, UID: dir.UID, GID: dir.GID}
	if isDir {
		create.Mode = TypeDir | dir.Mode&0o775
	}
	return create
}

func (op *Request) write(t *txn, n Inode) error {
	if op.Method == Append && op.Recipe.Size() == n.Size && n.Version != (OpID{}) {
		var err error
		t.receipt, err = t.receiptOf(n)
		return err
	}
	if err := t.dropXattr(&n, CapabilityXattr); err != nil && !errors.Is(err, ErrNoXattr) {
		return err
	}
	write := Write{Recipe: op.Recipe, Replaces: op.Method == Put, Appends: op.Method == Append, Mtime: t.now, Ctime: t.now, byPath: true}
	write.store(t, &n)
	return nil
}

// keep is for the content of an orphan that no longer fits. It may have been
// acknowledged, so it becomes a conflict copy as near to its path as can be.
func (op *Request) keep(t *txn, at end) error {
	if len(at.Dirs) == 0 {
		return ErrInvalid
	}
	dir, dirErr := t.directory(at.Dir())
	ino, err := t.copyIno(t.info.Container)
	if err := errors.Join(dirErr, err); err != nil {
		return err
	}
	n := Inode{Ino: ino, Mode: Heir(dir, false).Mode, UID: dir.UID, GID: dir.GID, Atime: t.now, Parent: dir.Ino, name: at.Name}
	if at.inode.IsRegular() {
		n.Mode, n.UID, n.GID = at.inode.Unprivileged(), at.inode.UID, at.inode.GID
	}
	if err := op.write(t, n); err != nil {
		return err
	}
	return t.place(linkOf(ino, dir.Ino, at.Name))
}
