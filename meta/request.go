package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
)

// Method is what a Request does.
type Method uint8

// The methods. Their numbers are part of the stored format. The first three make
// missing parents.
const (
	Put    Method = iota + 1
	Append        // with a Recipe of the whole new content
	Mkdir
	MoveTo
	Delete
	Visit // nothing, once no lease lets a node be ahead of the log along the path
)

// Request is a change by path. Its paths are followed and its conditions are checked
// where it stands in the log, so it needs no lease, nothing can come between the
// check and the change, and any number of them can be on their way at once.
//
// It does not pass through its origin's kernel. So that node's leases are in its way
// like any other's, and it is as foreign to that node's view as another's op.
type Request struct {
	Method        Method
	Path, NewPath string // as for Follow
	Recipe        chunk.Recipe
	Conditions

	// Over and Onto are what the origin saw at the two paths. An Append builds on
	// that; the others need it only to do no harm as orphans.
	Over, Onto Edition
	// Since is the index of the state in which it saw that.
	Since uint64
	// Makes is how many inode numbers it has, up to and including LastIno.
	Makes   uint64
	LastIno Ino
}

// Conditions are what a Request demands of the file at its path.
type Conditions struct {
	Edition Edition // unless it is zero
	Size    int64   // if Sized; that of a missing file is zero
	Sized   bool
	Absent  bool // of the new path, if there is one
}

func (*Request) kind() kind { return kindRequest }

func (op *Request) code(c *codec.Codec) {
	codec.Uint(c, &op.Method)
	c.Require(Put <= op.Method && op.Method <= Visit)
	c.String(&op.Path)
	c.String(&op.NewPath)
	op.Recipe.Code(c)
	op.Edition.Code(c)
	c.Int(&op.Size)
	codeFlags(c, &op.Sized, &op.Absent)
	op.Over.Code(c)
	op.Onto.Code(c)
	codec.Uint(c, &op.Since)
	codec.Uint(c, &op.Makes)
	codec.Uint(c, &op.LastIno)
}

// NeedsBlobs reports whether the request's content is in any.
func (op *Request) NeedsBlobs() bool { return op.Recipe.Size() > 0 && !op.Recipe.IsInline() }

func (op *Request) hasContent() bool { return op.Method == Put || op.Method == Append }

// Check returns why a file, which is zero if there is none, does not meet the conditions
// other than Absent.
func (c Conditions) Check(n Inode) error {
	if c.Edition != (Edition{}) && (!n.IsRegular() || n.Edition() != c.Edition) || c.Sized && n.Size != c.Size {
		return ErrMovedOn
	}
	return nil
}

// end is a trail, and the inode at the end of its path if there is one.
type end struct {
	Trail
	inode Inode
}

func (t *txn) follow(path string) (at end, err error) {
	at.Trail, err = Follow(t.info.Container, path, t.Lookup)
	t.Passed = append(t.Passed, at.Dirs...)
	switch {
	case err != nil:
	case len(at.Dirs) == 0:
		err = ErrInvalid
	case at.Entry.Ino != 0:
		if err = at.Err(); err == nil {
			at.inode, err = t.record(at.Entry.Ino)
		}
	}
	return at, err
}

func (op *Request) apply(t *txn) error {
	t.Uncertain = true
	if op.Method == Visit {
		at, err := Follow(t.info.Container, op.Path, t.Lookup)
		t.Passed = at.Reads()
		return err
	}
	at, err := t.follow(op.Path)
	if err == nil {
		err = op.check(t, at)
	}
	if _, refused := errors.AsType[Refusal](err); refused && t.orphan && op.hasContent() && !errors.Is(err, ErrInDoubt) {
		return op.keep(t, at)
	} else if err != nil {
		return err
	}
	switch op.Method {
	case MoveTo:
		return op.move(t, at)
	case Delete:
		return (&Remove{Dir: at.Dir(), Name: at.Name, IsDir: at.Entry.IsDir()}).apply(t)
	}
	n := at.inode
	if n.Ino == 0 {
		if n, err = op.make(t, at); err != nil {
			return err
		}
	}
	if op.Method == Mkdir {
		return nil
	}
	return op.write(t, n)
}

// check refuses a request that does not fit what is at its path.
func (op *Request) check(t *txn, at end) error {
	n, exists := at.inode, at.inode.Ino != 0
	switch {
	case exists && op.Absent && op.Method != MoveTo, exists && op.Method == Mkdir && !n.IsDir():
		return ErrExists
	case exists && op.hasContent() && !n.IsRegular():
		return ErrIsDir
	}
	if err := op.Check(n); err != nil {
		return err
	}
	switch {
	case !exists && (op.Method == MoveTo || op.Method == Delete):
		return ErrNotFound
	case op.Method == Append && n.Edition() != op.Over && (n.Size > 0 || op.Over.Version != OpID{}),
		t.orphan && op.Method != Mkdir && !t.foresaw(n, op.Over),
		!t.orphan && uint64(at.Missing()) > op.Makes:
		return ErrOutdated
	}
	return nil
}

// foresaw reports whether an orphan may destroy an inode: its origin saw that, or wrote it.
func (t *txn) foresaw(n Inode, saw Edition) bool {
	return n.Ino == 0 || n.Edition() == saw || n.Version.Origin == t.id.Origin && n.Version.Seq < t.id.Seq
}

func (op *Request) move(t *txn, from end) error {
	to, err := t.follow(op.NewPath)
	switch {
	case err != nil:
		return err
	case to.Rest != "":
		return ErrNotFound
	case t.orphan && !t.foresaw(to.inode, op.Onto):
		return ErrOutdated
	}
	rename := Rename{FromDir: from.Dir(), FromName: from.Name, ToDir: to.Dir(), ToName: to.Name}
	if op.Absent {
		rename.Mode = NoReplace
	}
	return rename.apply(t)
}

// IsRequest reports whether the op's change is a Request.
func (op Op) IsRequest() bool {
	_, is := op.Change.(*Request)
	return is
}
