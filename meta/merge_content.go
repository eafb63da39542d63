package meta

import (
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
)

// CapabilityXattr grants a program privileges, so it must not outlive the
// content that they were granted to.
const CapabilityXattr = "security.capability"

func (op *Write) merge(t *txn) error {
	n, err := op.target(t)
	if err != nil || !n.IsRegular() {
		return orRefusal(err, ErrInvalid)
	}
	if n.departed() {
		return op.mergeDeparted(t, n)
	}
	forks, err := op.forks(t, n)
	if err != nil {
		return err
	}
	write := *op
	if forks {
		if n, err = t.copyOf(n, op.Base); err != nil {
			return err
		}
		t.redirect(op.Ino, n.Ino)
	} else if n.Version != op.Base {
		write.Appends = false // not to this version, at any rate
	}
	if write.store(t, &n); n.Ino != op.Ino {
		t.Trial.Outcome.Copy = n.Ino
	}
	if n.Links == 0 && (op.Named && !n.neverNamed || forks) {
		return t.revive(n)
	}
	return t.reconsider(n)
}

// mergeDeparted keeps the write here, as a conflict copy, unless the file took
// that content with it.
func (op *Write) mergeDeparted(t *txn, n Inode) error {
	if took, err := t.Version(n.Ino, n.Version); err != nil {
		return err
	} else if took.Recipe.Equal(op.Recipe) {
		// The origin's next write may be based on this one.
		t.put(versions.key(uint64(n.Ino), uint64(t.id.Origin), t.id.Seq), took.code)
		return nil
	}
	c, err := t.copyOf(n, op.Base)
	if err != nil {
		return err
	}
	t.redirect(op.Ino, c.Ino)
	op.store(t, &c)
	return t.strand(c)
}

// target returns the file that has the write's base: as a rule the copy, if the
// origin has one.
func (op *Write) target(t *txn) (Inode, error) {
	n, err := t.follow(op.Ino)
	if n, err = t.orStray(n, err); err != nil {
		return n, err
	}
	if _, err := t.Version(n.Ino, op.Base); !errors.Is(err, ErrNotFound) {
		return n, err
	}
	if _, err := t.Version(op.Ino, op.Base); err == nil {
		return t.record(op.Ino)
	} else if !errors.Is(err, ErrNotFound) {
		return n, err
	}
	if !op.Replaces && !t.torn() {
		return n, ErrAbandoned // as its base was, whose blobs it counts on
	}
	return n, nil
}

// orStray takes a file that a failover has lost for one that has left the top
// directory, so that what is written to it is kept there.
func (t *txn) orStray(n Inode, err error) (Inode, error) {
	if !errors.Is(err, ErrNotFound) || t.info.Generation == 0 {
		return n, err
	}
	return Inode{
		Ino: n.Ino, Mode: TypeRegular | 0o600, UID: t.info.UID, GID: t.info.GID, MovedTo: t.info.Container,
		Parent: TopOf(t.info.Container), name: fmt.Sprint("inode-", uint64(n.Ino)),
	}, nil
}

// forks reports whether the write must leave the file as it is. One that has been
// removed holds nothing that anybody wants kept.
func (op *Write) forks(t *txn, n Inode) (bool, error) {
	current, err := t.Version(n.Ino, n.Version)
	if err != nil || n.Links == 0 || current.Recipe.Equal(op.Recipe) {
		return false, err
	}
	unchanged, err := t.unchanged(n, op.Base)
	if err != nil || !unchanged {
		return true, err
	}
	return t.lockedByOther(n.Ino)
}

// copyOf returns a new inode that is like a file as it was in a version, and
// that revive will set beside the file. The caller gives it content and stores it.
func (t *txn) copyOf(n Inode, version OpID) (Inode, error) {
	at, atErr := t.placeOf(n)
	ino, inoErr := t.copyIno(at.Dir.Container())
	names, err := t.XattrNames(n)
	if err := errors.Join(atErr, inoErr, err); err != nil {
		return n, err
	}
	c := Inode{
		Ino: ino, Mode: n.Unprivileged(), UID: n.UID, GID: n.GID,
		Parent: at.Dir, name: at.Name, Atime: t.now, Ctime: t.now,
	}
	for _, name := range names {
		value, err := t.Xattr(n, name)
		if err == nil && name != CapabilityXattr {
			_, err = (&SetXattr{Name: name, Value: string(value)}).set(t, &c)
		}
		if err != nil {
			return c, err
		}
	}

	// Holders have been through that version already. With it as the parent of
	// the copy's first, they look only at what is new.
	base, err := t.Version(n.Ino, version)
	if errors.Is(err, ErrNotFound) || version == (OpID{}) {
		return c, nil
	}
	base.Parent, c.Version = OpID{}, version
	t.put(versions.key(uint64(c.Ino), uint64(version.Origin), version.Seq), base.code)
	return c, err
}

// Fork keeps content that cannot become a version of its file, as a conflict
// copy beside that file or, if it has left the container, where it was.
type Fork struct {
	Of     Ino
	Base   OpID // the version that the content started from
	Recipe chunk.Recipe
}

func (*Fork) kind() kind { return kindFork }

func (op *Fork) code(c *codec.Codec) {
	codec.Uint(c, &op.Of)
	op.Base.code(c)
	op.Recipe.Code(c)
}

func (op *Fork) apply(t *txn) error {
	n, err := t.orStray(t.record(op.Of))
	if err != nil || !n.IsRegular() {
		return orRefusal(err, ErrInvalid)
	}
	c, err := t.copyOf(n, op.Base)
	if err != nil {
		return err
	}
	if (&Write{Recipe: op.Recipe, Mtime: t.now}).store(t, &c); n.departed() {
		return t.strand(c)
	}
	return t.revive(c)
}

// Attributes are no content: the last change of one wins, and beats no removal.

func (op *SetAttr) merge(t *txn) error {
	n, err := t.follow(op.Ino)
	if err != nil {
		return err
	}
	set := *op
	set.Ino = n.Ino
	return set.apply(t)
}

// merge goes over the limits rather than drop a value. Each node keeps within
// them, so the excess is bounded.
func (op *SetXattr) merge(t *txn) error {
	n, err := t.follow(op.Ino)
	if err != nil {
		return err
	}
	return t.alter(n.Ino, func(n *Inode) error {
		_, err := op.set(t, n)
		return err
	})
}

func (op *RemoveXattr) merge(t *txn) error {
	n, err := t.follow(op.Ino)
	if err == nil {
		err = (&RemoveXattr{Ino: n.Ino, Name: op.Name}).apply(t)
	}
	if errors.Is(err, ErrNoXattr) {
		return nil
	}
	return err
}
