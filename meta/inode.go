package meta

import (
	"time"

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

	// ByPath says that a Request wrote its version, which no kernel has seen on its way.
	ByPath bool

	// Linked says that it has, or had, several names at once.
	Linked bool

	// MovedTo is the container that has it instead of this one: see ErrElsewhere.
	MovedTo ident.Container
	// Hops counts its moves between containers. Versions of different Hops may
	// have the same id and different content.
	Hops uint64

	name             string // that it has in Parent, or last had
	into             Ino    // what stands for it while it has no name: see twins.go
	doubts           uint64 // transfers in doubt that are to go into it, or to replace it
	listed           bool   // a name of it is, or was, listed as a conflict
	disputed         bool   // it has, or had, twins or rivals
	spent            bool   // its content was deleted by one who had seen it, and has outlived that
	entries          uint64
	xattrNamesBytes  int64
	xattrValuesBytes int64
	neverNamed       bool // it was created with no name, and may yet get one
}

// IsDir reports whether the inode is a directory.
func (n Inode) IsDir() bool { return n.Mode&TypeMask == TypeDir }

// IsRegular reports whether the inode is a regular file.
func (n Inode) IsRegular() bool { return n.Mode&TypeMask == TypeRegular }

func (n Inode) isGraft() bool  { return n.MovedTo != 0 && n.IsDir() }
func (n Inode) departed() bool { return n.MovedTo != 0 && !n.IsDir() }

// Settled returns ErrInDoubt if a transfer may be about to replace the file, or to
// add to the directory's entries.
func (n Inode) Settled() error {
	if n.doubts > 0 {
		return ErrInDoubt
	}
	return nil
}

// Home returns a directory whose lease covers the inode. Whoever changes it needs
// all of those, so whoever reads it needs only one. An inode without a name has
// no home: nobody can come upon it, and nobody has to agree on it.
func (n Inode) Home() Ino {
	switch {
	case n.Links == 0:
		return 0
	case n.IsDir() && !n.isGraft():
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
	codeFlags(c, &n.listed, &n.disputed, &n.spent, &n.ByPath, &n.Linked)
	codec.Uint(c, &n.MovedTo)
	codec.Uint(c, &n.Hops)
	codec.Uint(c, &n.doubts)
	c.String(&n.name)
	if n.Links == 0 {
		c.Bool(&n.Merged)
		codec.Uint(c, &n.into)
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
