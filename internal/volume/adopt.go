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

// adoptAll proposes all the orphans, and reports whether there were any.
func (c *Container) adoptAll(ctx context.Context) (adopted bool, err error) {
	for ; ; adopted = true {
		page, through, err := c.log.Orphans(maxOrphanBytes)
		if err != nil || len(page) == 0 {
			return adopted, err
		}
		c.orphans.progressed(c.cfg.Uptime())
		if err := c.adopt(ctx, page); err != nil {
			return adopted, err
		}
		if err := c.log.DropOrphans(through); err != nil {
			return adopted, err
		}
	}
}

// adopt proposes some orphans. Those that the log still lacks then follow ops that this
// node does not have. If their origin has gone on without them all, they go without
// those; otherwise it may still have them, and they must not be skipped.
func (c *Container) adopt(ctx context.Context, page [][]byte) error {
	if err := c.log.Barrier(ctx); err != nil {
		return err
	}
	cmds, err := c.awaitedOf(page)
	if err != nil {
		return err
	}
	c.secureOrphans(ctx, cmds)
	if err := c.proposeOrphans(ctx, cmds); err != nil {
		return err
	}
	var stragglers []meta.Command
	for _, cmd := range cmds {
		switch origin, err := c.origin(cmd.Origin); {
		case err != nil:
			return err
		case !awaits(origin, cmd):
		case cmd.Ops[0].Seq <= origin.Seq:
			cmd.Skips = true
			stragglers = append(stragglers, cmd)
		default:
			c.cfg.Log.Warn("changes from before a failover follow others that this node lacks, and are left to their origin",
				"container", c.id, "op", meta.OpID{Origin: cmd.Origin, Seq: cmd.Ops[0].Seq})
		}
	}
	return c.proposeOrphans(ctx, stragglers)
}

func (c *Container) origin(node ident.Node) (meta.Origin, error) {
	return committed(c, func(t meta.Tree) (meta.Origin, error) { return t.Origin(node) })
}

func awaits(origin meta.Origin, cmd meta.Command) bool {
	return slices.ContainsFunc(cmd.Ops, func(op meta.Op) bool { return origin.Awaits(op.Seq) })
}

// proposeOrphans proposes them in their old order, until the log wants none of them.
func (c *Container) proposeOrphans(ctx context.Context, cmds []meta.Command) error {
	for rest, resendAt := cmds, time.Now(); len(rest) > 0 && ctx.Err() == nil; {
		if !time.Now().Before(resendAt) {
			for _, cmd := range rest {
				c.log.Propose(cmd.Encode())
			}
			resendAt = time.Now().Add(resendDelay)
		}
		changed := c.replica.Changed()
		first, err := committed(c, func(t meta.Tree) (int, error) { return firstWanted(t, cmds) })
		if err != nil {
			return err
		}
		if len(cmds)-first < len(rest) {
			c.orphans.progressed(c.cfg.Uptime())
			c.reach.progressed()
			resendAt = time.Now().Add(resendDelay)
		}
		if rest = cmds[first:]; len(rest) > 0 {
			_ = pause(ctx, time.Until(resendAt), changed)
		}
	}
	return ctx.Err()
}

func firstWanted(t meta.Tree, cmds []meta.Command) (int, error) {
	for i, cmd := range cmds {
		if wanted, err := t.Wants(cmd); wanted || err != nil {
			return i, err
		}
	}
	return len(cmds), nil
}

// awaitedOf returns the orphans that have something left to say.
func (c *Container) awaitedOf(page [][]byte) (cmds []meta.Command, err error) {
	for _, data := range page {
		cmd, err := meta.DecodeCommand(data)
		if err != nil {
			continue // as Apply did
		}
		cmd, left := cmd.Orphaned()
		origin, err := c.origin(cmd.Origin)
		if err != nil {
			return nil, err
		}
		if left && (cmd.Notice != nil || awaits(origin, cmd)) {
			cmds = append(cmds, cmd)
		}
	}
	return cmds, nil
}

// secureOrphans puts their content on the container's present holders. Content that
// is out of reach stays with its recorded holders, which may come back; only an op
// whose content no node has is abandoned.
func (c *Container) secureOrphans(ctx context.Context, cmds []meta.Command) {
	for i := range cmds {
		cmd := &cmds[i]
		err := c.secureOps(ctx, cmd, cmd.Ops)
		if errors.Is(err, replication.ErrLost) {
			for j := range cmd.Ops {
				if err = c.secureOps(ctx, cmd, cmd.Ops[j:j+1]); errors.Is(err, replication.ErrLost) {
					c.cfg.Log.Error("a change from before a failover is dropped: no node has its content",
						"container", c.id, "op", meta.OpID{Origin: cmd.Origin, Seq: cmd.Ops[j].Seq})
					cmd.Ops[j].Change, err = &meta.Abandon{}, nil
				} else if err != nil {
					break
				}
			}
		}
		if err != nil {
			c.cfg.Log.Warn("changes from before a failover return without new copies of their content", "container", c.id, "err", err)
			return
		}
	}
}

// secureOps gives up when it makes no progress for as long as a call would wait.
func (c *Container) secureOps(ctx context.Context, cmd *meta.Command, ops []meta.Op) error {
	var needs []replication.Need
	for _, op := range ops {
		if need, ok := needOf(op.Change, chunk.Recipe{}); ok {
			needs = append(needs, need)
		}
	}
	if len(needs) == 0 {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stalled := time.AfterFunc(c.cfg.Timeout, cancel)
	defer stalled.Stop()
	holders, err := c.blobs.Secure(ctx, needs, func() {
		stalled.Reset(c.cfg.Timeout)
		c.orphans.progressed(c.cfg.Uptime())
	})
	if err == nil {
		cmd.Holders = holders
	}
	return err
}
