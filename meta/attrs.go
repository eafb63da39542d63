package meta

import (
	"errors"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// Fields says which attributes a SetAttr changes.
type Fields uint8

// The fields. Their numbers are part of the stored format.
const (
	FieldMode Fields = 1 << iota
	FieldUID
	FieldGID
	FieldAtime
	FieldMtime
	// FieldUnprivileged clears the set-id bits, as a new owner or content must.
	FieldUnprivileged
)

// SetAttr changes some attributes of an inode.
type SetAttr struct {
	Ino          Ino
	Fields       Fields
	Mode         uint32
	UID, GID     uint32
	Atime, Mtime time.Time

	version OpID // that its origin saw
}

func (*SetAttr) kind() kind { return kindSetAttr }

func (op *SetAttr) code(c *codec.Codec) {
	codec.Uint(c, &op.Ino)
	op.version.code(c)
	codec.Uint(c, &op.Fields)
	codec.Uint(c, &op.Mode)
	codec.Uint(c, &op.UID)
	codec.Uint(c, &op.GID)
	if op.Fields&FieldAtime != 0 {
		c.Time(&op.Atime)
	}
	if op.Fields&FieldMtime != 0 {
		c.Time(&op.Mtime)
	}
}

func (op *SetAttr) apply(t *txn) error {
	return t.alter(op.Ino, func(n *Inode) error {
		if op.Fields&FieldUnprivileged != 0 && !n.IsDir() {
			n.Mode = n.Unprivileged()
		}
		if op.Fields&FieldMode != 0 {
			n.Mode = n.Mode&TypeMask | op.Mode&permissionMask
		}
		if op.Fields&FieldUID != 0 {
			n.UID = op.UID
		}
		if op.Fields&FieldGID != 0 {
			n.GID = op.GID
		}
		if op.Fields&FieldAtime != 0 {
			n.Atime = op.Atime
		}
		if op.Fields&FieldMtime != 0 {
			n.Mtime = op.Mtime
		}
		return nil
	})
}

// SetXattr sets an extended attribute.
type SetXattr struct {
	Ino                  Ino
	Name, Value          string
	MustBeNew, MustExist bool

	version OpID // that its origin saw
}

func (*SetXattr) kind() kind { return kindSetXattr }

func (op *SetXattr) code(c *codec.Codec) {
	codec.Uint(c, &op.Ino)
	c.String(&op.Name)
	c.String(&op.Value)
	c.Bool(&op.MustBeNew)
	c.Bool(&op.MustExist)
	op.version.code(c)
}

func (op *SetXattr) apply(t *txn) error {
	return t.alter(op.Ino, func(n *Inode) error {
		existed, err := op.set(t, n)
		switch {
		case err != nil:
			return err
		case existed && op.MustBeNew:
			return ErrExists
		case !existed && op.MustExist:
			return ErrNoXattr
		case len(op.Value) > MaxXattrValueBytes || n.xattrNamesBytes > MaxXattrNamesBytes || n.xattrValuesBytes > MaxXattrBytes:
			return ErrXattrsFull
		}
		return nil
	})
}

func (op *SetXattr) set(t *txn, n *Inode) (existed bool, err error) {
	if !validXattrName(op.Name) {
		return false, ErrInvalid
	}
	if err = t.dropXattr(n, op.Name); err != nil && !errors.Is(err, ErrNoXattr) {
		return false, err
	}
	n.xattrNamesBytes += int64(len(op.Name)) + 1
	n.xattrValuesBytes += int64(len(op.Value))
	t.Writes.Put(xattrs.named(op.Name, uint64(n.Ino)), []byte(op.Value))
	return err == nil, nil
}

func validXattrName(name string) bool {
	return name != "" && len(name) <= MaxNameBytes && !strings.Contains(name, "\x00")
}

// RemoveXattr removes an extended attribute.
type RemoveXattr struct {
	Ino  Ino
	Name string

	version OpID // that its origin saw
}

func (*RemoveXattr) kind() kind { return kindRemoveXattr }

func (op *RemoveXattr) code(c *codec.Codec) {
	codec.Uint(c, &op.Ino)
	c.String(&op.Name)
	op.version.code(c)
}

func (op *RemoveXattr) apply(t *txn) error {
	return t.alter(op.Ino, func(n *Inode) error { return t.dropXattr(n, op.Name) })
}

func (t *txn) dropXattr(n *Inode, name string) error {
	value, err := t.Xattr(*n, name)
	if err != nil {
		return err
	}
	n.xattrNamesBytes -= int64(len(name)) + 1
	n.xattrValuesBytes -= int64(len(value))
	t.Writes.Delete(xattrs.named(name, uint64(n.Ino)))
	return nil
}
