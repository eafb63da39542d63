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
	bearer, n, err := op.target(t)
	if err != nil || !n.IsRegular() {
		return orRefusal(err, ErrInvalid)
	}
	if n.departed() {
		return op.mergeDeparted(t, n)
	}
	forks, forkErr := op.forks(t, n, bearer)
	home, err := op.home(t, n)
	if err := errors.Join(forkErr, err); err != nil {
		return err
	}
	write := *op
	if forks = forks || home.Dir != 0 && n.Links > 0; forks {
		if n, err = t.copyOf(n, op.Base); err != nil {
			return err
		}
	} else if n.Version != op.Base {
		write.Appends = false // not to this version, at any rate
	}
	if home.Dir != 0 {
		n.Parent, n.name = home.Dir, home.Name
	}
	t.bear(op.Ino, n.Ino)
	if write.store(t, &n); n.Ino != op.Ino {
		t.Trial.Outcome.Copy = n.Ino
	}
	if n.Links == 0 && (op.Named && !n.neverNamed || forks) {
		return t.revive(n)
	}
	return t.reconsider(n)
}

// home returns the name that the writer knew the file by, if the write belongs there
// and not where the file is: it has been removed or, as editors do when they save,
// moved to a backup to make way for another.
func (op *Write) home(t *txn, n Inode) (Link, error) {
	if op.at.Dir == 0 || n.Links > 1 || n.neverNamed || n.Parent == op.at.Dir && n.name == op.at.Name {
		return Link{}, nil
	}
	dir, err := t.meantDir(op.at.Dir)
	home := linkOf(n.Ino, dir.Ino, op.at.Name)
	if err != nil || n.Links == 0 {
		return home, err
	}
	at := linkOf(n.Ino, n.Parent, n.name)
	given, givenErr := t.namingOf(at)
	wanted, wantedErr := t.wanted(n, at)
	holder, err := t.holder(home)
	switch err := errors.Join(givenErr, wantedErr, unlessRefused(err)); {
	case err != nil, t.saw(given), n.Parent == home.Dir && wanted == home.Name:
		return Link{}, err
	case holder.IsRegular():
		return home, nil
	}
	t.noteBackup(given.by, home, at) // the other may be still to come
	return Link{}, nil
}

// mergeDeparted keeps the write here, as a conflict copy, unless the file took
// that content with it.
func (op *Write) mergeDeparted(t *txn, n Inode) error {
	if took, err := t.Version(n.Ino, n.Version); err != nil {
		return err
	} else if took.Has(op.Recipe) {
		// The origin's next write may be based on this one.
		took.Born = t.index
		t.put(t.id.of(versions, n.Ino), took.code)
		t.buryVersion(n.Ino, t.id)
		t.bear(op.Ino, n.Ino)
		return nil
	}
	c, err := t.copyOf(n, op.Base)
	if err != nil {
		return err
	}
	t.bear(op.Ino, c.Ino)
	op.store(t, &c)
	return t.strand(c)
}

// target returns the file that has the write's base, and the one that stands in for that.
func (op *Write) target(t *txn) (bearer Ino, n Inode, err error) {
	if n, err = t.orStray(t.bearer(op.Ino, op.Base)); err != nil {
		return 0, n, err
	}
	// An eventual op is kept even so: at worst it is a copy of which a part is lost.
	switch _, err := t.Version(n.Ino, op.Base); {
	case errors.Is(err, ErrNotFound) && !op.Replaces && !t.torn() && !t.eventual:
		return 0, n, ErrAbandoned // as its base was, whose blobs it counts on
	case unlessRefused(err) != nil:
		return 0, n, err
	}
	standIn, err := t.standIn(n, op.Base)
	if standIn.Ino != n.Ino {
		t.disown(n)
	}
	return n.Ino, standIn, err
}

// orStray stands in for a file that was lost, by a failover or with an op that was abandoned.
func (t *txn) orStray(n Inode, err error) (Inode, error) {
	if !errors.Is(err, ErrNotFound) || t.info.Generation == 0 && !t.eventual {
		return n, err
	}
	return t.stray(n.Ino), nil
}

// stray is a file that has left the top directory, so that what is written to it is kept there.
func (t *txn) stray(ino Ino) Inode {
	return Inode{
		Ino: ino, Mode: TypeRegular | 0o600, UID: t.info.UID, GID: t.info.GID, MovedTo: t.info.Container,
		Parent: TopOf(t.info.Container), name: fmt.Sprint("inode-", uint64(ino)),
	}
}

// forks reports whether the write must leave the file as it is. One that has been
// removed holds nothing that anybody wants kept.
func (op *Write) forks(t *txn, n Inode, bearer Ino) (bool, error) {
	current, err := t.Version(n.Ino, n.Version)
	if err != nil || n.Links == 0 || current.Has(op.Recipe) {
		return false, err
	}
	unchanged, err := t.unchanged(n, bearer, op.Base)
	if err != nil || !unchanged {
		return true, err
	}
	return t.lockedByOther(n.Ino)
}

// copyOf returns a new inode that is like a file as it was in a version, and
// that revive will set beside the file. The caller gives it content and stores it.
func (t *txn) copyOf(n Inode, version OpID) (Inode, error) {
	at, atErr := t.placeOf(n)
	wanted, wantedErr := t.wanted(n, at)
	ino, inoErr := t.copyIno(at.Dir.Container())
	names, err := t.XattrNames(n)
	if err := errors.Join(atErr, wantedErr, inoErr, err); err != nil {
		return n, err
	}
	c := Inode{
		Ino: ino, Mode: n.Unprivileged(), UID: n.UID, GID: n.GID,
		Parent: at.Dir, name: wanted, Atime: t.now, Ctime: t.now,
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

	// With that version as the parent of the copy's first, later ops can build on either.
	// It needs an event of its own, since the original may expire before it.
	base, err := t.Version(n.Ino, version)
	if errors.Is(err, ErrNotFound) || version == (OpID{}) {
		return c, nil
	}
	base.Parent, base.Born, c.Version = OpID{}, t.index, version
	if t.put(version.of(versions, c.Ino), base.code); !base.Recipe.IsInline() {
		t.announce(c.Ino, version)
	}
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
	n, err := t.orStray(t.bearer(op.Of, op.Base))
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
