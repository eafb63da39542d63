package meta

import (
	"errors"
	"strings"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// Create makes an inode of any type. With no Name, it makes a regular file that
// has none until a Link gives it one.
type Create struct {
	Dir      Ino
	Name     string
	Ino      Ino // an unused number in the origin's range
	Mode     uint32
	UID, GID uint32
	Device   uint32
	Target   string
}

func (*Create) kind() kind { return kindCreate }

func (op *Create) code(c *codec.Codec) {
	codec.Uint(c, &op.Dir)
	c.String(&op.Name)
	codec.Uint(c, &op.Ino)
	codec.Uint(c, &op.Mode)
	codec.Uint(c, &op.UID)
	codec.Uint(c, &op.GID)
	codec.Uint(c, &op.Device)
	c.String(&op.Target)
}

func (op *Create) apply(t *txn) error {
	dir, err := t.directory(op.Dir)
	if err != nil {
		return err
	}
	n, err := op.inode(t, dir)
	if err != nil {
		return err
	}
	if !n.neverNamed {
		if err := t.vacant(op.Dir, op.Name); err != nil {
			return err
		}
		t.attach(&dir, &n, op.Name, 0)
		t.putInode(&dir)
	}
	t.putInode(&n)
	return nil
}

// inode returns the new inode, which has no name yet.
func (op *Create) inode(t *txn, dir Inode) (Inode, error) {
	if first, last := InoRangeIn(t.info.Container, t.id.Origin); op.Ino <= first || op.Ino > last {
		return Inode{}, ErrInvalid
	}
	// A node numbers its inodes in the order of its ops, so only after a failover does
	// a number have to be looked up. The file may even have left, and come back.
	if t.torn() {
		if _, err := t.Tree.record(op.Ino); !errors.Is(err, ErrNotFound) {
			return Inode{}, orRefusal(err, ErrInvalid)
		}
	} else if op.Ino <= t.origin.LastIno {
		return Inode{}, ErrInvalid
	}
	t.origin.LastIno = max(t.origin.LastIno, op.Ino)
	n := Inode{
		Ino: op.Ino, Mode: op.Mode & (TypeMask | permissionMask), UID: op.UID, GID: op.GID,
		Atime: t.now, Mtime: t.now, Ctime: t.now,
	}
	switch op.Mode & TypeMask {
	case TypeRegular, TypeDir, TypeFIFO, TypeSocket:
	case TypeBlock, TypeChar:
		n.Device = op.Device
	case TypeSymlink:
		if len(op.Target) > MaxTargetBytes {
			return n, ErrNameTooLong
		}
		n.Target, n.Size = op.Target, int64(len(op.Target))
	default:
		return n, ErrInvalid
	}
	if dir.Mode&setGID != 0 {
		n.GID = dir.GID
		if n.IsDir() {
			n.Mode |= setGID
		}
	}
	n.neverNamed = op.Name == "" && n.IsRegular()
	return n, nil
}

// Link gives an inode another name.
type Link struct {
	Ino  Ino
	Dir  Ino
	Name string

	version OpID // that the origin of a change saw; zero in a mere name
}

func linkOf(ino, dir Ino, name string) Link { return Link{Ino: ino, Dir: dir, Name: name} }

func (*Link) kind() kind { return kindLink }

func (op *Link) code(c *codec.Codec) {
	codec.Uint(c, &op.Ino)
	codec.Uint(c, &op.Dir)
	c.String(&op.Name)
}

func (op *Link) apply(t *txn) error {
	dir, err := t.directory(op.Dir)
	if err == nil {
		err = t.vacant(op.Dir, op.Name)
	}
	if err != nil {
		return err
	}
	return t.update(op.Ino, func(n *Inode) error {
		switch {
		case n.IsDir():
			return ErrNotPermitted
		case n.departed():
			return ErrElsewhere
		case n.Links == 0 && !n.neverNamed:
			return ErrNotFound
		case n.Links >= MaxLinks:
			return ErrTooManyLinks
		}
		t.subject = n.seen()
		t.attach(&dir, n, op.Name, 0)
		t.putInode(&dir)
		t.announce(n.Ino, OpID{})
		return nil
	})
}

// Remove takes a name away: that of an empty directory if IsDir, and else that
// of anything but a directory.
type Remove struct {
	Dir   Ino
	Name  string
	IsDir bool

	victim seen
}

func (*Remove) kind() kind { return kindRemove }

func (op *Remove) code(c *codec.Codec) {
	codec.Uint(c, &op.Dir)
	c.String(&op.Name)
	c.Bool(&op.IsDir)
	op.victim.code(c)
}

func (op *Remove) apply(t *txn) error {
	dir, err := t.directory(op.Dir)
	if err != nil {
		return err
	}
	e, err := t.Lookup(op.Dir, op.Name)
	if err != nil {
		return err
	}
	return t.update(e.Ino, func(n *Inode) error {
		if err := removable(n, op.IsDir); err != nil {
			return err
		}
		t.victim = n.seen()
		err := t.detach(&dir, n, e)
		t.putInode(&dir)
		return err
	})
}

// removable says why n cannot make way for a directory, or for another file.
func removable(n *Inode, forDir bool) error {
	switch {
	case n.isGraft():
		return ErrBusy
	case forDir && !n.IsDir():
		return ErrNotDir
	case !forDir && n.IsDir():
		return ErrIsDir
	case n.entries > 0:
		return ErrNotEmpty
	}
	return n.Settled()
}

// directory returns a directory that has not been removed.
func (t *txn) directory(ino Ino) (Inode, error) {
	dir, err := t.Inode(ino)
	switch {
	case err != nil:
	case !dir.IsDir():
		err = ErrNotDir
	case dir.Links == 0:
		err = ErrNotFound
	}
	return dir, err
}

// vacant refuses a name that is invalid, or taken.
func (t *txn) vacant(dir Ino, name string) error {
	if !validName(name) {
		return ErrInvalid
	}
	if _, err := t.Lookup(dir, name); !errors.Is(err, ErrNotFound) {
		return orRefusal(err, ErrExists)
	}
	return nil
}

func validName(name string) bool {
	return name != "" && name != "." && name != ".." && !strings.ContainsAny(name, "/\x00")
}
