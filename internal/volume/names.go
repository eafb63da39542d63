package volume

import (
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/meta"
)

// grow submits a change that needs more room. Others go through on a disk that
// is nearly full, so that users can still tidy up.
func (v *Volume) grow(ctx context.Context, change meta.Change) (*ticket, error) {
	if err := disk.Room(v.cfg.Disk, 0); err != nil {
		return nil, err
	}
	return v.submit(ctx, change)
}

// Create makes an inode of any type. The volume chooses its number.
func (v *Volume) Create(ctx context.Context, op meta.Create) (Answer, error) {
	t, err := v.grow(ctx, &op)
	if err != nil {
		return Answer{}, err
	}
	return v.changed(target{op.Dir, op.Name, *newIno(t.op.Change)})
}

// Link gives an inode another name.
func (v *Volume) Link(ctx context.Context, op meta.Link) (Answer, error) {
	if err := v.publishForName(ctx, op.Ino); err != nil {
		return Answer{}, err
	}
	if _, err := v.grow(ctx, &op); err != nil {
		return Answer{}, err
	}
	return v.changed(target{op.Dir, op.Name, op.Ino})
}

// Remove takes a name away. A file that is open stays usable.
func (v *Volume) Remove(ctx context.Context, op meta.Remove) error { return v.do(ctx, &op) }

// Rename moves a name, or swaps two.
func (v *Volume) Rename(ctx context.Context, op meta.Rename) error {
	if err := v.await(ctx, v.started); err != nil {
		return err
	}
	e, err := read(v, func(t meta.Tree) (meta.Entry, error) { return t.Lookup(op.FromDir, op.FromName) })
	if err == nil {
		err = v.publishForName(ctx, e.Ino)
	}
	if err == nil || errors.Is(err, meta.ErrNotFound) {
		err = v.do(ctx, &op)
	}
	if err != nil {
		return err
	}
	if v.renamed(op.ToDir, op.ToName); op.Mode == meta.Exchange {
		v.renamed(op.FromDir, op.FromName)
	}
	return nil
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
