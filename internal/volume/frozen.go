package volume

import (
	"context"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// Snapshots never change, so they are read from the replica, with no lease. Only the list
// of them does (frozen_shelf.go).

// ErrReadOnly is the answer to any change in a snapshot.
var ErrReadOnly = errors.New("a snapshot cannot be changed")

// frozenTerm is how long the kernel may keep an answer, and so show a snapshot that is gone.
const frozenTerm = time.Second

// thaw finds what a frozen number stands for.
func (v *Volume) thaw(number meta.Ino) (*Container, frozen, error) {
	z, known := v.frozen.find(number)
	if c := v.find(z.in); known && c != nil {
		return c, z, nil
	}
	return nil, z, meta.ErrSnapshotGone
}

// inSnapshot reads an inode and its snapshot. It holds up no commit, since a listing may
// have to pass over much that is newer.
func inSnapshot[T any](c *Container, z frozen, read func(meta.Tree, meta.Inode) (T, error)) (none T, _ error) {
	now, release := c.replica.Hold()
	defer release()
	then, err := now.In(z.snapshot)
	if err != nil {
		return none, err
	}
	n, err := frozenInode(then, z.ino)
	if err != nil {
		return none, err
	}
	return read(then, n)
}

// frozenInode shows the top of another container as an empty directory.
func frozenInode(then meta.Tree, ino meta.Ino) (meta.Inode, error) {
	n, err := then.Inode(ino)
	if errors.Is(err, meta.ErrElsewhere) && ino.IsTop() {
		return meta.Inode{Ino: ino, Parent: n.Parent, Mode: meta.TypeDir | 0o555, Links: 2, Atime: n.Ctime, Mtime: n.Ctime, Ctime: n.Ctime}, nil
	}
	return n, err
}

func (v *Volume) frozenAnswer(z frozen, n meta.Inode) Answer {
	n.Ino = v.frozen.of(z.to(n.Ino))
	return Answer{Inode: n, EntryFor: frozenTerm, AttrsFor: frozenTerm}
}

func (v *Volume) statFrozen(number meta.Ino) (Answer, error) {
	c, z, err := v.thaw(number)
	if err != nil {
		return Answer{}, err
	} else if z.isShelf() {
		return c.statShelf()
	}
	return inSnapshot(c, z, func(_ meta.Tree, n meta.Inode) (Answer, error) { return v.frozenAnswer(z, n), nil })
}

func (v *Volume) lookupFrozen(ctx context.Context, dir meta.Ino, name string) (Answer, error) {
	c, z, err := v.thaw(dir)
	if err != nil {
		return Answer{}, err
	} else if z.isShelf() {
		return c.lookupSnapshot(ctx, name)
	}
	return inSnapshot(c, z, func(then meta.Tree, _ meta.Inode) (Answer, error) {
		e, err := then.LookupSettled(z.ino, name)
		if err != nil {
			return Answer{}, err
		}
		n, err := frozenInode(then, e.Ino)
		return v.frozenAnswer(z, n), err
	})
}

func inspectFrozen[T any](v *Volume, number meta.Ino, get func(meta.Tree, meta.Inode) (T, error)) (none T, _ error) {
	c, z, err := v.thaw(number)
	if err != nil {
		return none, err
	} else if z.isShelf() {
		return get(meta.Tree{}, meta.Inode{}) // which has no attributes to look for
	}
	return inSnapshot(c, z, get)
}

// listFrozen is Listing.After.
func (v *Volume) listFrozen(ctx context.Context, dir meta.Ino, offset uint64, limit int, withInodes bool) ([]Listed, error) {
	c, z, err := v.thaw(dir)
	if err != nil {
		return nil, err
	} else if z.isShelf() {
		return c.listShelf(ctx, dir, offset, limit)
	}
	return inSnapshot(c, z, func(then meta.Tree, n meta.Inode) ([]Listed, error) {
		parent := z.to(n.Parent)
		if z.ino == meta.TopOf(z.in) {
			parent = shelfOf(z.in)
		}
		page := dots(dir, v.frozen.of(parent), offset)
		entries, err := then.List(z.ino, max(offset, dotEntries)-dotEntries, limit)
		for _, e := range entries {
			listed := Listed{Entry: meta.Entry{Name: e.Name, Ino: v.frozen.of(z.to(e.Ino)), Type: e.Type, Offset: e.Offset + dotEntries}}
			if withInodes {
				if n, err := frozenInode(then, e.Ino); err == nil { // or a lookup will say why not
					listed.Answer = new(v.frozenAnswer(z, n))
				}
			}
			page = append(page, listed)
		}
		return page[:min(len(page), limit)], err
	})
}

// frozenContent is that of an open file in a snapshot.
type frozenContent struct {
	meta.Inode
	in       *Container
	snapshot meta.Snapshot
}

// current fails once the snapshot is gone, and not only when a collection has taken its blobs.
// It reads the recipe anew, since the snapshot does not keep one that a Recut has replaced.
func (z *frozenContent) current() (content, error) {
	version, err := committed(z.in, func(t meta.Tree) (meta.Version, error) {
		then, err := t.In(z.snapshot)
		if err != nil {
			return meta.Version{}, err
		}
		return then.Version(z.Ino, z.Version)
	})
	return content{z.Inode, z.in, version.Recipe}, err
}

// openFrozen returns a handle whose file is its own, since there is nothing to share.
func (v *Volume) openFrozen(number meta.Ino, access Access) (*Handle, error) {
	c, z, err := v.thaw(number)
	switch {
	case err != nil:
		return nil, err
	case access.Write || access.Truncate:
		return nil, ErrReadOnly
	case z.isShelf():
		return nil, meta.ErrInvalid
	}
	return inSnapshot(c, z, func(then meta.Tree, n meta.Inode) (*Handle, error) {
		if !n.IsRegular() {
			return nil, meta.ErrInvalid
		}
		if _, err := then.Version(n.Ino, n.Version); err != nil {
			return nil, err
		}
		f := &file{ino: number, refs: 1, frozen: &frozenContent{n, c, z.snapshot}}
		f.in.Store(c)
		return &Handle{v: v, f: f, opened: pages{valid: true}}, nil
	})
}

// lockFrozen grants any shared lock without a record, since no other kind is ever in its way.
func lockFrozen(want meta.Lock) error {
	if want.Right == meta.WriteRight {
		return ErrReadOnly
	}
	return nil
}
