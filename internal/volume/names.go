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
func (c *Container) grow(ctx context.Context, change meta.Change) (*ticket, error) {
	if err := disk.Room(c.cfg.Disk, 0); err != nil {
		return nil, err
	}
	return c.submit(ctx, change)
}

// doIn submits a change to the container of a directory.
func (v *Volume) doIn(ctx context.Context, dir meta.Ino, change meta.Change) error {
	c, err := v.container(ctx, dir.Container())
	if err != nil {
		return err
	}
	return c.do(ctx, change)
}

// Create makes an inode of any type. The volume chooses its number.
func (v *Volume) Create(ctx context.Context, op meta.Create) (Answer, error) {
	_, a, err := v.create(ctx, op)
	return a, err
}

func (v *Volume) create(ctx context.Context, op meta.Create) (*Container, Answer, error) {
	c, err := v.container(ctx, op.Dir.Container())
	if err != nil {
		return nil, Answer{}, err
	}
	t, err := c.grow(ctx, &op)
	if err != nil {
		return nil, Answer{}, err
	}
	a, err := c.changed(ctx, target{dir: op.Dir, name: op.Name, ino: t.op.Change.(*meta.Create).Ino})
	return c, a, err
}

// Link gives an inode another name, in the container that has it.
func (v *Volume) Link(ctx context.Context, op meta.Link) (a Answer, err error) {
	if err := v.changeable(ctx, op.Dir, op.Name); err != nil {
		return a, err
	}
	if err := v.publishForName(ctx, op.Ino, false); err != nil {
		return a, err
	}
	err = v.follow(ctx, op.Ino, func(c *Container) error {
		if c.id != op.Dir.Container() {
			_, err := c.look(ctx, target{ino: op.Ino}) // it may have just gone there
			return cmp.Or(err, error(meta.ErrCrossContainer))
		}
		if _, err := c.grow(ctx, &op); err != nil {
			return err
		}
		a, err = c.changed(ctx, target{dir: op.Dir, name: op.Name, ino: op.Ino})
		return err
	})
	return a, err
}

// Remove takes a name away. A file that is open stays usable.
func (v *Volume) Remove(ctx context.Context, op meta.Remove) error {
	if err := v.changeable(ctx, op.Dir, op.Name); err != nil {
		return err
	}
	return v.doIn(ctx, op.Dir, &op)
}

// Rename moves a name, or swaps two.
func (v *Volume) Rename(ctx context.Context, op meta.Rename) error {
	if err := cmp.Or(v.changeable(ctx, op.FromDir, op.FromName), v.changeable(ctx, op.ToDir, op.ToName)); err != nil {
		return err
	}
	c, err := v.started(ctx, op.FromDir.Container())
	if err != nil {
		return err
	}
	if op.ToDir.Container() != c.id {
		return c.transfer(ctx, op, terms{})
	}
	from, fromErr := c.entry(ctx, op.FromDir, op.FromName)
	to, toErr := c.entry(ctx, op.ToDir, op.ToName)
	if err := cmp.Or(fromErr, toErr, v.publishForName(ctx, from.Ino, to.Ino != 0)); err != nil {
		return err
	}
	if op.Mode == meta.Exchange {
		if err := v.publishForName(ctx, to.Ino, true); err != nil {
			return err
		}
	}
	defer c.promises.withhold(from.Ino)()
	defer c.promises.withhold(to.Ino)()
	return c.do(ctx, &op)
}

// entry returns what the view has under a name, which may be nothing. It waits
// until that is not in doubt.
func (c *Container) entry(ctx context.Context, dir meta.Ino, name string) (e meta.Entry, err error) {
	err = c.until(ctx, func() (<-chan struct{}, error) {
		return read(c, func(meta.Tree) (wait <-chan struct{}, err error) {
			if e, err = c.leasedTree().Lookup(dir, name); errors.Is(err, meta.ErrInDoubt) {
				return c.replica.Changed(), nil
			} else if errors.Is(err, meta.ErrNotFound) {
				return nil, nil
			}
			return nil, err
		})
	})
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
