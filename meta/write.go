package meta

import (
	"errors"
	"fmt"
	"path"
	"time"
	"unicode/utf8"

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
}

func (*Write) kind() kind { return kindWrite }

func (op *Write) code(c *codec.Codec) {
	codec.Uint(c, &op.Ino)
	op.Recipe.Code(c)
	op.Base.code(c)
	c.Bool(&op.Replaces)
	c.Bool(&op.Truncates)
	c.Bool(&op.Appends)
	codec.Uint(c, &op.Mode)
	codec.Uint(c, &op.LockedIn)
	c.Time(&op.Mtime)
	c.Time(&op.Ctime)
}

func (op *Write) apply(t *txn) error {
	n, err := t.Inode(op.Ino)
	switch {
	case err != nil:
		return err
	case !n.IsRegular():
		return ErrInvalid
	case op.LockedIn != 0 && op.LockedIn != t.leases.all[t.id.Origin].Term+1 && !t.ahead:
		return ErrLockLost
	case n.Version != op.Base && !op.Replaces:
		return ErrMovedOn
	}
	version := Version{Parent: n.Version, Recipe: op.Recipe, Holders: t.holders, Time: t.now}
	t.put(versions.key(uint64(n.Ino), uint64(t.id.Origin), t.id.Seq), version.code)
	t.announce(n.Ino, t.id)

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
	n.Mode, n.Mtime = n.Unprivileged()|n.Mode&op.Mode, op.Mtime
	if op.Ctime.After(n.Ctime) {
		n.Ctime = op.Ctime
	}
	t.putInode(&n)
	return nil
}

// Fork keeps content that cannot become a version of its file, as a conflict
// copy beside that file.
type Fork struct {
	Of     Ino
	Ino    Ino // of the copy: an unused number in the origin's range
	Recipe chunk.Recipe
}

func (*Fork) kind() kind { return kindFork }

func (op *Fork) code(c *codec.Codec) {
	codec.Uint(c, &op.Of)
	codec.Uint(c, &op.Ino)
	op.Recipe.Code(c)
}

func (op *Fork) apply(t *txn) error {
	n, err := t.Inode(op.Of)
	if err != nil {
		return err
	}
	name, found, err := t.nameOf(op.Of, 0)
	if !found {
		return orRefusal(err, ErrNotFound)
	}
	create := Create{Dir: name.Dir, Ino: op.Ino, Mode: n.Unprivileged(), UID: n.UID, GID: n.GID}
	for attempt := 1; err == nil; attempt++ {
		create.Name = conflictName(name.Name, t.leases.all[t.id.Origin].Name, t.now, attempt)
		_, err = t.Lookup(create.Dir, create.Name)
	}
	if !errors.Is(err, ErrNotFound) {
		return err
	}
	if err := create.apply(t); err != nil {
		return err
	}
	write := Write{Ino: op.Ino, Recipe: op.Recipe, Mtime: t.now, Ctime: t.now}
	return write.apply(t)
}

// conflictName turns plan.txt into plan.conflict-NODE-TIME.txt, shortening the
// stem if it must.
func conflictName(name, node string, at time.Time, attempt int) string {
	const maxPartBytes = 64
	ext := path.Ext(name)
	if ext == name || len(ext) > maxPartBytes {
		ext = ""
	}
	tag := ".conflict-" + shorten(node, maxPartBytes) + "-" + at.UTC().Format("20060102-150405")
	if attempt > 1 {
		tag += fmt.Sprint("-", attempt)
	}
	return shorten(name[:len(name)-len(ext)], MaxNameBytes-len(tag)-len(ext)) + tag + ext
}

// shorten cuts s to a length, and not within a character if s is text.
func shorten(s string, bytes int) string {
	if len(s) <= bytes {
		return s
	}
	for least := bytes - (utf8.UTFMax - 1); bytes > least && !utf8.RuneStart(s[bytes]); {
		bytes--
	}
	return s[:bytes]
}
