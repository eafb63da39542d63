package meta

import (
	"fmt"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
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

// Entry is a name in a directory. Its offset, from 1, orders listings. The name
// keeps that offset as long as it exists, and no other name ever gets it.
type Entry struct {
	Name   string
	Ino    Ino
	Type   uint32
	Offset uint64

	since int64 // when the inode got the name, in nanoseconds: see Tenure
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
	c.Int(&e.since)
}

// Version is the content that a file had from one write to the next.
type Version struct {
	Parent  OpID // the version that it replaced
	Recipe  chunk.Recipe
	Holders []ident.Node // who had its new blobs on disk when it committed
	Time    time.Time
	Born    uint64 // the index at which it committed, if it has

	cutFrom digest // of the recipe that it was written with, if it has had a Recut
}

func (v *Version) code(c *codec.Codec) {
	v.Parent.code(c)
	v.Recipe.Code(c)
	codeNodes(c, &v.Holders)
	c.Time(&v.Time)
	codec.Uint(c, &v.Born)
	recut := v.cutFrom != digest{}
	if c.Bool(&recut); recut {
		c.Fixed(v.cutFrom[:])
	}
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
	// The index at which its last Outcome was recorded.
	outcomesAt uint64
	knows      []OpID // the After of all its ops, by origin
	gaps       []gap
}

func (o *Origin) code(c *codec.Codec) {
	codec.Uint(c, &o.Seq)
	codec.Uint(c, &o.LastIno)
	c.Int(&o.usage.Inodes)
	c.Int(&o.usage.Bytes)
	codec.Uint(c, &o.outcomesFrom)
	codec.Uint(c, &o.outcomesAt)
	codec.Slice(c, &o.knows, (*OpID).code)
	codec.Slice(c, &o.gaps, (*gap).code)
}

// Outcome is what became of an op. The zero value, which is not recorded, says
// that there is nothing to tell.
type Outcome struct {
	Refusal Refusal
	Copy    Ino  // the conflict copy that its work went to
	Upset   bool // it was merged although its term had not ended, or kept as a stray for want of a rule
}

func (o *Outcome) code(c *codec.Codec) {
	codec.Uint(c, &o.Refusal)
	codec.Uint(c, &o.Copy)
	c.Bool(&o.Upset)
}
