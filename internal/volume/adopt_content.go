package volume

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// secureOrphans puts their content on the container's present holders, all at once:
// there may be thousands, and their origin's next op waits for them. Only an op whose
// content no node has is abandoned.
//
// They are good for the present collection whatever comes of it. They have committed once,
// and what is out of reach stays with its recorded holders, which may come back.
func (c *Container) secureOrphans(ctx context.Context, cmds []meta.Command) error {
	collection, err := committed(c, meta.Tree.Collection)
	if err != nil {
		return err
	}
	if err := sift(cmds, func(part []meta.Command) error { return c.secureCommands(ctx, part) }); err != nil {
		c.cfg.Log.Warn("changes from before a failover return without new copies of their content", "container", c.id, "cause", err)
	}
	for i := range cmds {
		cmds[i].Collection = collection
	}
	return nil
}

// resecureOrphans is secureOrphans if a collection has begun since, which turns them back.
func (c *Container) resecureOrphans(ctx context.Context, cmds []meta.Command) error {
	collection, err := committed(c, meta.Tree.Collection)
	if err != nil || !slices.ContainsFunc(cmds, func(cmd meta.Command) bool { return cmd.Collection < collection }) {
		return err
	}
	return c.secureOrphans(ctx, cmds)
}

func (c *Container) secureCommands(ctx context.Context, cmds []meta.Command) error {
	var ops []*meta.Op
	for _, cmd := range cmds {
		for i := range cmd.Ops {
			ops = append(ops, &cmd.Ops[i])
		}
	}
	holders, err := c.secureOps(ctx, ops)
	if errors.Is(err, replication.ErrLost) && len(cmds) == 1 {
		holders, err = c.secureEach(ctx, cmds[0].Origin, ops)
	}
	for i := range cmds {
		if err == nil && holders != nil && slices.ContainsFunc(cmds[i].Ops, hasContent) {
			cmds[i].Holders = holders
		}
	}
	return err
}

func hasContent(op meta.Op) bool {
	_, ok := needOf(op.Change, chunk.Recipe{})
	return ok
}

// secureEach abandons those of a command's ops whose content is lost.
func (c *Container) secureEach(ctx context.Context, origin ident.Node, ops []*meta.Op) (holders []ident.Node, err error) {
	for i, op := range ops {
		switch got, err := c.secureOps(ctx, ops[i:i+1]); {
		case errors.Is(err, replication.ErrLost):
			c.cfg.Log.Error("a change from before a failover is dropped: no node has its content",
				"container", c.id, "op", meta.OpID{Origin: origin, Seq: op.Seq})
			op.Change = &meta.Abandon{}
		case err != nil:
			return nil, err
		case got != nil:
			holders = got
		}
	}
	return holders, nil
}

// secureOps gives up when it makes no progress for as long as a call would wait.
func (c *Container) secureOps(ctx context.Context, ops []*meta.Op) (holders []ident.Node, err error) {
	var needs []replication.Need
	earlier := map[meta.Ino]chunk.Recipe{} // so that a file's versions do not each cost all of it
	for _, op := range ops {
		file := fileOf(op.Change)
		if need, ok := needOf(op.Change, earlier[file]); ok {
			needs, earlier[file] = append(needs, need), need.Recipe
		}
	}
	if len(needs) == 0 {
		return nil, nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stalled := time.AfterFunc(c.cfg.Timeout, cancel)
	defer stalled.Stop()
	receipt, err := c.blobs.Secure(ctx, needs, func() {
		stalled.Reset(c.cfg.Timeout)
		c.orphans.progressed(c.cfg.Uptime())
	})
	return receipt.Holders, err
}
