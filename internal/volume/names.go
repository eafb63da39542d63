package volume

import (
	"cmp"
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
	return v.changed(target{op.Dir, op.Name, t.op.Change.(*meta.Create).Ino})
}

// Link gives an inode another name.
func (v *Volume) Link(ctx context.Context, op meta.Link) (Answer, error) {
	if err := v.publishForName(ctx, op.Ino, false); err != nil {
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
	from, fromErr := v.entry(op.FromDir, op.FromName)
	to, toErr := v.entry(op.ToDir, op.ToName)
	if err := cmp.Or(fromErr, toErr, v.publishForName(ctx, from.Ino, to.Ino != 0)); err != nil {
		return err
	}
	if op.Mode == meta.Exchange {
		if err := v.publishForName(ctx, to.Ino, true); err != nil {
			return err
		}
	}
	defer v.promises.withhold(from.Ino)()
	defer v.promises.withhold(to.Ino)()
	return v.do(ctx, &op)
}

// entry returns what the view has under a name, which may be nothing.
func (v *Volume) entry(dir meta.Ino, name string) (meta.Entry, error) {
	e, err := read(v, func(t meta.Tree) (meta.Entry, error) { return t.Lookup(dir, name) })
	if errors.Is(err, meta.ErrNotFound) {
		err = nil
	}
	return e, err
}

// publishForName publishes a file that is about to get a name. Programs write a
// file, move it into place and only then close it; without this, other nodes, and
// this one after a crash, would find an empty or old file where a good one was.
func (v *Volume) publishForName(ctx context.Context, ino meta.Ino, replaces bool) error {
	f := v.files.find(ino)
	if f == nil || !replaces && !f.ripe() {
		return nil
	}
	return f.turn.do(ctx, func() error { return v.publish(ctx, f) })
}
