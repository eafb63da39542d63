package volume

import (
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/meta"
)

// Lookup returns what a directory holds under a name.
func (v *Volume) Lookup(ctx context.Context, dir meta.Ino, name string) (meta.Inode, error) {
	if err := v.fresh(ctx); err != nil {
		return meta.Inode{}, err
	}
	e, err := v.entry(dir, name)
	if err != nil {
		return meta.Inode{}, err
	}
	return v.stat(ctx, e.Ino)
}

func (v *Volume) entry(dir meta.Ino, name string) (meta.Entry, error) {
	return read(v, func(t meta.Tree) (meta.Entry, error) { return t.Lookup(dir, name) })
}

// grow submits a change that needs more room. Others go through on a disk that
// is nearly full, so that users can still tidy up.
func (v *Volume) grow(ctx context.Context, change meta.Change) error {
	if err := disk.Room(v.cfg.Disk, 0); err != nil {
		return err
	}
	return v.submit(ctx, change)
}

// Create makes an inode of any type. The volume chooses its number.
func (v *Volume) Create(ctx context.Context, op meta.Create) (meta.Inode, error) {
	if err := v.grow(ctx, &op); err != nil {
		return meta.Inode{}, err
	}
	return v.inode(op.Ino)
}

// Link gives an inode another name.
func (v *Volume) Link(ctx context.Context, op meta.Link) (meta.Inode, error) {
	if err := v.publishForName(ctx, op.Ino); err != nil {
		return meta.Inode{}, err
	}
	if err := v.grow(ctx, &op); err != nil {
		return meta.Inode{}, err
	}
	return v.stat(ctx, op.Ino)
}

// Remove takes a name away. A file that is open stays usable.
func (v *Volume) Remove(ctx context.Context, op meta.Remove) error { return v.submit(ctx, &op) }

// Rename moves a name, or swaps two.
func (v *Volume) Rename(ctx context.Context, op meta.Rename) error {
	if err := v.await(ctx, v.started); err != nil {
		return err
	}
	e, err := v.entry(op.FromDir, op.FromName)
	if err == nil {
		err = v.publishForName(ctx, e.Ino)
	}
	if err != nil && !errors.Is(err, meta.ErrNotFound) {
		return err
	}
	return v.submit(ctx, &op)
}

// publishForName publishes a file that is about to get a name. Programs write a
// file, move it into place and only then close it; without this, other nodes, and
// this one after a crash, would find an empty file where a good one was.
func (v *Volume) publishForName(ctx context.Context, ino meta.Ino) error {
	f := v.files.find(ino)
	if f == nil || !f.ripe() {
		return nil
	}
	return v.inTurn(ctx, f, func() error { return v.publish(ctx, f) })
}

// Listing reads a directory, a page at a time. It is not safe for concurrent use.
type Listing struct {
	v   *Volume
	dir meta.Inode // as it was when the listing began
	ino meta.Ino
}

// dotEntries is how many offsets "." and ".." take up.
const dotEntries = 2

// List starts a listing.
func (v *Volume) List(dir meta.Ino) *Listing { return &Listing{v: v, ino: dir} }

// After returns up to limit of the entries that follow an offset, "." and ".."
// among them. Offset zero starts afresh.
//
// Names made since the start are left out. Otherwise a program that renames
// each entry as it reads it would never reach the end.
func (l *Listing) After(ctx context.Context, offset uint64, limit int) ([]meta.Entry, error) {
	if offset == 0 || l.dir.Ino == 0 {
		var err error
		if l.dir, err = l.v.Stat(ctx, l.ino); err != nil {
			return nil, err
		}
	}
	page := []meta.Entry{
		{Name: ".", Ino: l.ino, Type: meta.TypeDir, Offset: 1},
		{Name: "..", Ino: l.dir.Parent, Type: meta.TypeDir, Offset: 2},
	}[min(offset, dotEntries):]
	after := max(offset, dotEntries) - dotEntries
	if after >= l.dir.LastOffset {
		return page, nil
	}
	entries, err := read(l.v, func(t meta.Tree) ([]meta.Entry, error) { return t.List(l.ino, after, limit) })
	for _, e := range entries {
		if e.Offset <= l.dir.LastOffset {
			e.Offset += dotEntries
			page = append(page, e)
		}
	}
	return page[:min(len(page), limit)], err
}
