package meta

import (
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
)

// Write gives a regular file a new version, named by the op.
type Write struct {
	Ino    Ino
	Recipe chunk.Recipe
	// Base is the version that the writer started from. If the file has moved
	// on, the op is refused, unless it Replaces the whole content.
	Base      OpID
	Replaces  bool
	Truncates bool // it cut off some of the base
	Appends   bool // it only added to the end of the base
	// Mode is the file's as the writer knew it. A set-id bit that another node
	// has granted since was not granted to this content.
	Mode uint32
	// LockedIn is one more than the term in which the writer locked the file, if it did.
	LockedIn uint64
	// When the content changed, which may be long before the op was issued.
	Mtime, Ctime time.Time

	// Named says that the file had a name when the writer last knew of it. A merge
	// then brings it back if it has been removed.
	Named bool

	at     Link // that name: see knownAs
	byPath bool // it is part of a Request
}

func (*Write) kind() kind { return kindWrite }

func (op *Write) code(c *codec.Codec) {
	codec.Uint(c, &op.Ino)
	op.Recipe.Code(c)
	op.Base.code(c)
	codeFlags(c, &op.Replaces, &op.Truncates, &op.Appends, &op.Named)
	codec.Uint(c, &op.Mode)
	codec.Uint(c, &op.LockedIn)
	c.Time(&op.Mtime)
	c.Time(&op.Ctime)
	if codec.Uint(c, &op.at.Dir); op.at.Dir != 0 {
		c.String(&op.at.Name)
	}
}

func (op *Write) apply(t *txn) error {
	n, err := t.Inode(op.Ino)
	switch {
	case err != nil:
		return err
	case !n.IsRegular():
		return ErrInvalid
	case op.LockedIn != 0 && !t.ahead && !t.leases.all[t.id.Origin].keeps(op.LockedIn-1, t.id.Seq):
		return ErrLockLost
	case n.Version != op.Base && !op.Replaces:
		return ErrMovedOn
	case n.Version != op.Base:
		// A base that went to a conflict copy gives no right to replace the winner.
		if _, err := t.Version(n.Ino, op.Base); errors.Is(err, ErrNotFound) {
			return ErrMovedOn
		} else if err != nil {
			return err
		}
	}
	if t.subject = n.seen(); n.Version != (OpID{}) { // most writes are to new files, and those save the bytes
		if t.known, err = t.knownAs(n); err != nil {
			return err
		}
	}
	op.store(t, &n)
	// A file's first content may follow long after its Create lost the name.
	if n.Merged || n.listed && t.subject.version == (OpID{}) && n.Ino.madeBy(t.id.Origin) {
		return t.reconsider(n)
	}
	return nil
}

// knownAs returns, with no Ino, the name that a file has or was to have, if it has just one.
func (t Tree) knownAs(n Inode) (Link, error) {
	if n.Links != 1 {
		return Link{}, nil
	}
	name, err := t.wanted(n, linkOf(n.Ino, n.Parent, n.name))
	return Link{Dir: n.Parent, Name: name}, err
}

// store makes the new version of n.
func (op *Write) store(t *txn, n *Inode) {
	version := Version{Parent: n.Version, Recipe: op.Recipe, Holders: t.holders, Time: t.now, Born: t.index}
	t.put(t.id.of(versions, n.Ino), version.code)
	t.buryVersion(n.Ino, n.Version)
	if !op.Recipe.IsInline() { // or there is no blob to fetch
		t.announce(n.Ino, t.id)
	}
	t.tellOf(Written, n)

	if !op.Appends && n.Size > 0 {
		n.Altered = t.id
	}
	if (op.Truncates || op.Replaces) && n.Size > 0 {
		n.Truncated = t.id
	}
	if n.Links > 0 {
		t.origin.usage.Bytes += op.Recipe.Size() - n.Size
	}
	n.Version, n.Size, n.DataBytes = t.id, op.Recipe.Size(), op.Recipe.DataBytes()
	n.Mode, n.Mtime, n.spent = n.Unprivileged()|n.Mode&op.Mode, op.Mtime, false
	if op.Ctime.After(n.Ctime) {
		n.Ctime = op.Ctime
	}
	n.ByPath, t.receipt = op.byPath, Receipt{Edition: n.Edition(), Time: t.now, Size: n.Size}
	t.putInode(n)
}
