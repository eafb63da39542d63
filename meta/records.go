package meta

import (
	"fmt"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// The bits of a mode, as POSIX numbers them.
const (
	TypeMask    = 0o170000
	TypeSocket  = 0o140000
	TypeSymlink = 0o120000
	TypeRegular = 0o100000
	TypeBlock   = 0o060000
	TypeDir     = 0o040000
	TypeChar    = 0o020000
	TypeFIFO    = 0o010000

	permissionMask = 0o7777
	setUID         = 0o4000
	setGID         = 0o2000
	groupExecute   = 0o0010
)

// OpID names an op within its container, and the version that the op wrote.
type OpID struct {
	Origin ident.Node
	Seq    uint64
}

func (id OpID) String() string { return fmt.Sprintf("%d.%d", id.Origin, id.Seq) }

func (id *OpID) code(c *codec.Codec) {
	codec.Uint(c, &id.Origin)
	codec.Uint(c, &id.Seq)
}

// Inode is a file of any type. It outlives its last name, with no links, since
// it may still be open on some node.
type Inode struct {
	Ino                 Ino
	Mode                uint32
	UID, GID            uint32
	Links               uint32
	Parent              Ino // a directory that names it, or the last that did
	Atime, Mtime, Ctime time.Time
	Size                int64 // of a regular file, or of a symbolic link's target

	// For a regular file.
	DataBytes int64 // its size less its holes
	Version   OpID  // zero until it is first written
	Altered   OpID  // the last version that did more than append
	Truncated OpID  // the last version that cut off or replaced content

	// For a directory.
	LastOffset uint64 // the highest that an entry has had

	Target string // of a symbolic link
	Device uint32 // of a block or character device

	// Merged says that it has no name only because another file had that name,
	// and the same content. It comes back if it is written to.
	Merged bool

	// MovedTo is the container that has it instead of this one: see ErrElsewhere.
	MovedTo ident.Container

	lastName         string // in Parent, if it has no links
	listed           bool   // a name of it is, or was, listed as a conflict
	entries          uint64
	xattrNamesBytes  int64
	xattrValuesBytes int64
	neverNamed       bool // it was created with no name, and may yet get one
}

// IsDir reports whether the inode is a directory.
func (n Inode) IsDir() bool { return n.Mode&TypeMask == TypeDir }

// IsRegular reports whether the inode is a regular file.
func (n Inode) IsRegular() bool { return n.Mode&TypeMask == TypeRegular }

// Home returns a directory whose lease covers the inode. Whoever changes it needs
// all of those, so whoever reads it needs only one. An inode without a name has
// no home: nobody can come upon it, and nobody has to agree on it.
func (n Inode) Home() Ino {
	switch {
	case n.Links == 0:
		return 0
	case n.IsDir():
		return n.Ino
	}
	return n.Parent
}

// Unprivileged returns the mode without the set-id bits that a change of the
// file's content or owner takes away.
func (n Inode) Unprivileged() uint32 {
	if n.Mode&groupExecute != 0 {
		return n.Mode &^ (setUID | setGID)
	}
	return n.Mode &^ setUID
}

func (n *Inode) code(c *codec.Codec) {
	codec.Uint(c, &n.Mode)
	codec.Uint(c, &n.UID)
	codec.Uint(c, &n.GID)
	codec.Uint(c, &n.Links)
	codec.Uint(c, &n.Parent)
	c.Time(&n.Atime)
	c.Time(&n.Mtime)
	c.Time(&n.Ctime)
	c.Int(&n.Size)
	c.Int(&n.xattrNamesBytes)
	c.Int(&n.xattrValuesBytes)
	c.Bool(&n.listed)
	codec.Uint(c, &n.MovedTo)
	if n.Links == 0 {
		c.String(&n.lastName)
		c.Bool(&n.Merged)
	}
	switch n.Mode & TypeMask {
	case TypeRegular:
		c.Int(&n.DataBytes)
		n.Version.code(c)
		n.Altered.code(c)
		n.Truncated.code(c)
		c.Bool(&n.neverNamed)
	case TypeDir:
		codec.Uint(c, &n.LastOffset)
		codec.Uint(c, &n.entries)
	case TypeSymlink:
		c.String(&n.Target)
	default:
		codec.Uint(c, &n.Device)
	}
}

// Entry is a name in a directory. Its offset, from 1, orders listings. The name
// keeps that offset as long as it exists, and no other name ever gets it.
type Entry struct {
	Name   string
	Ino    Ino
	Type   uint32
	Offset uint64
}

// IsDir reports whether the entry names a directory.
func (e Entry) IsDir() bool { return e.Type == TypeDir }

// IsGraft reports whether the entry names the top of another container, which
// is where its inode is.
func (e Entry) IsGraft() bool { return e.Ino.IsTop() }

// IsRegular reports whether the entry names a regular file.
func (e Entry) IsRegular() bool { return e.Type == TypeRegular }

func (e *Entry) code(c *codec.Codec) {
	c.String(&e.Name)
	codec.Uint(c, &e.Ino)
	codec.Uint(c, &e.Type)
	codec.Uint(c, &e.Offset)
}

// Version is the content that a file had from one write to the next.
type Version struct {
	Parent  OpID // the version that it replaced
	Recipe  chunk.Recipe
	Holders []ident.Node // who had its new blobs on disk when it committed
	Time    time.Time
}

func (v *Version) code(c *codec.Codec) {
	v.Parent.code(c)
	v.Recipe.Code(c)
	codeNodes(c, &v.Holders)
	c.Time(&v.Time)
}

func codeNodes(c *codec.Codec, nodes *[]ident.Node) {
	codec.Slice(c, nodes, func(n *ident.Node, c *codec.Codec) { codec.Uint(c, n) })
}

// Cursor is an op's place in the order of commits.
type Cursor struct{ Index, Seq uint64 }

// Event says that an inode got a new version or, if Version is zero, a new name.
type Event struct {
	At      Cursor
	Ino     Ino
	Version OpID
}

func (e *Event) code(c *codec.Codec) {
	codec.Uint(c, &e.Ino)
	e.Version.code(c)
}

// Usage counts the inodes that have a name, and the sizes of the regular files.
type Usage struct{ Inodes, Bytes int64 }

// Origin is what a container knows of the ops of one node.
type Origin struct {
	Seq     uint64 // of the last op that was applied, or refused
	LastIno Ino    // the highest number that the node has used

	// The container's usage is the sum of these, so that the ops of two nodes
	// have no counter in common.
	usage Usage
	// Where its oldest recorded Outcome is, at the earliest; zero for none.
	outcomesFrom uint64
	// The first term that has no use for its redirects; zero if it has none.
	redirectsEnd uint64
}

func (o *Origin) code(c *codec.Codec) {
	codec.Uint(c, &o.Seq)
	codec.Uint(c, &o.LastIno)
	c.Int(&o.usage.Inodes)
	c.Int(&o.usage.Bytes)
	codec.Uint(c, &o.outcomesFrom)
	codec.Uint(c, &o.redirectsEnd)
}

// Outcome is what became of an op. The zero value, which is not recorded, says
// that there is nothing to tell.
type Outcome struct {
	Refusal Refusal
	Copy    Ino  // the conflict copy that its work went to
	Upset   bool // it had to be merged although its term had not ended
}

func (o *Outcome) code(c *codec.Codec) {
	codec.Uint(c, &o.Refusal)
	codec.Uint(c, &o.Copy)
	c.Bool(&o.Upset)
}
