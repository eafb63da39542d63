package volume

import (
	"context"
	"errors"
	"maps"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// Muster returns once the forest holds every change to a container that has returned on
// this node, or on a strong mount that is in reach. Nobody loses a lease for it.
func (v *Volume) Muster(ctx context.Context, id ident.Container) error {
	if err := v.CatchUp(ctx, id); err != nil {
		return err
	}
	c, err := v.started(ctx, id)
	if err != nil {
		return err
	}
	if writers, err := c.otherWriters(); err != nil || len(writers) == 0 {
		return err
	}
	if err := c.do(ctx, &meta.Muster{}); err != nil {
		return err
	}
	asked, err := c.otherWriters()
	if err != nil {
		return err
	}
	return c.watch(ctx, func(t meta.Tree) (bool, error) {
		now, err := t.Sessions()
		maps.DeleteFunc(asked, func(node ident.Node, then meta.Session) bool { return now[node].Answered(then) })
		return len(asked) == 0, err
	}, nil)
}

func (c *Container) otherWriters() (meta.Sessions, error) {
	all, err := committed(c, meta.Tree.Sessions)
	maps.DeleteFunc(all, func(node ident.Node, s meta.Session) bool { return node == c.cfg.Self || !s.Writes() })
	return all, err
}

// TakeSnapshot makes one of a container, with all that Muster waits for.
func (v *Volume) TakeSnapshot(ctx context.Context, id ident.Container, name string) (meta.Snapshot, error) {
	if err := v.Muster(ctx, id); err != nil {
		return meta.Snapshot{}, err
	}
	c, err := v.started(ctx, id)
	if err == nil {
		_, err = c.grow(ctx, &meta.TakeSnapshot{Name: name})
	}
	if err != nil {
		return meta.Snapshot{}, err
	}
	s, err := committed(c, func(t meta.Tree) (meta.Snapshot, error) { return t.Snapshot(name) })
	if errors.Is(err, meta.ErrNotFound) {
		err = meta.ErrSnapshotGone // by another node, or by a failover
	}
	return s, err
}

// DropSnapshot removes one, and returns when the metadata that only it needed is gone.
func (v *Volume) DropSnapshot(ctx context.Context, id ident.Container, s meta.Snapshot) error {
	c, err := v.started(ctx, id)
	if err == nil {
		err = c.do(ctx, &meta.DropSnapshot{Snapshot: s})
	}
	if err != nil {
		return err
	}
	return c.tidySnapshots(ctx)
}

// tidySnapshots frees what dropped ones have left, a page to an op.
func (c *Container) tidySnapshots(ctx context.Context) error {
	for {
		if in, err := committed(c, meta.Tree.Info); err != nil || !in.Untidy() || in.Sealed {
			return err
		}
		if err := c.do(ctx, &meta.TidySnapshots{}); err != nil {
			return err
		}
	}
}
