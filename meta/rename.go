package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// RenameMode says what a Rename does about a name that is taken.
type RenameMode uint8

// The modes. Their numbers are part of the stored format.
const (
	Replace RenameMode = iota
	NoReplace
	Exchange
)

// Rename moves a name, or swaps two.
type Rename struct {
	FromDir  Ino
	FromName string
	ToDir    Ino
	ToName   string
	Mode     RenameMode

	subject, victim seen
}

func (*Rename) kind() kind { return kindRename }

func (op *Rename) code(c *codec.Codec) {
	codec.Uint(c, &op.FromDir)
	c.String(&op.FromName)
	codec.Uint(c, &op.ToDir)
	c.String(&op.ToName)
	codec.Uint(c, &op.Mode)
	c.Require(op.Mode <= Exchange)
	op.subject.code(c)
	op.victim.code(c)
}

// side is one end of a rename. Its inode is nil if the name is free.
type side struct {
	dir   *Inode
	entry Entry
	inode *Inode
}

func (t *txn) side(ino Ino, name string) (side, error) {
	dir, err := t.directory(ino)
	if err != nil {
		return side{}, err
	}
	if !validName(name) {
		return side{}, ErrInvalid
	}
	e, err := t.Lookup(ino, name)
	if errors.Is(err, ErrNotFound) {
		return side{dir: &dir}, nil
	} else if err != nil {
		return side{}, err
	}
	n, err := t.record(e.Ino)
	return side{&dir, e, &n}, err
}

func (op *Rename) apply(t *txn) error {
	if op.FromDir.Container() != op.ToDir.Container() {
		return ErrCrossContainer // that takes a transfer
	}
	from, err := t.side(op.FromDir, op.FromName)
	if err != nil {
		return err
	}
	to, err := t.side(op.ToDir, op.ToName)
	switch {
	case err != nil:
		return err
	case from.inode == nil, to.inode == nil && op.Mode == Exchange:
		return ErrNotFound
	case to.inode != nil && op.Mode == NoReplace:
		return ErrExists
	}
	if t.subject = from.inode.seen(); to.inode != nil {
		t.victim = to.inode.seen()
	}
	if from.entry.Ino == to.entry.Ino {
		return nil // POSIX leaves two names of one file as they are
	}
	if err := op.check(t, from, to); err != nil {
		return err
	}
	if op.FromDir == op.ToDir {
		to.dir = from.dir
	}

	if err := t.detach(from.dir, from.inode, from.entry); err != nil {
		return err
	}
	if to.inode != nil {
		if err := t.detach(to.dir, to.inode, to.entry); err != nil {
			return err
		}
		if op.Mode == Exchange {
			t.move(to, from, op.FromName)
		}
		t.putInode(to.inode)
	}
	t.move(from, to, op.ToName)
	t.putInode(from.inode)
	t.putInode(from.dir)
	t.putInode(to.dir)
	return nil
}

// move attaches one side's inode at the other. A name that is taken over keeps
// its offset, so that a listing under way shows it exactly once.
func (t *txn) move(from, to side, name string) {
	t.attach(to.dir, from.inode, name, to.entry.Offset)
	t.announce(from.inode.Ino, OpID{})
	if from.inode.IsDir() && !from.inode.isGraft() && from.dir.Ino != to.dir.Ino {
		t.Moves = append(t.Moves, Move{Dir: from.inode.Ino, From: from.dir.Ino, To: to.dir.Ino})
	}
}

// check refuses a rename that would lose or loop a directory. Each kernel
// checks this too, but only against the renames that it has seen.
func (op *Rename) check(t *txn, from, to side) error {
	err := t.outside(from.inode, to.dir)
	switch {
	case err != nil || to.inode == nil:
		return err
	case op.Mode == Exchange:
		return t.outside(to.inode, from.dir)
	}
	return removable(to.inode, from.inode.IsDir())
}

// outside returns ErrInvalid if dir is n or lies below it. That takes no lease on
// dir's ancestors: see Rights.CoverMove.
func (t *txn) outside(n, dir *Inode) (err error) {
	for at := *dir; err == nil && n.IsDir() && !at.Ino.IsTop(); at, err = t.Tree.Inode(at.Parent) {
		if at.Ino == n.Ino {
			return ErrInvalid
		}
	}
	return err
}
