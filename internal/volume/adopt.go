package volume

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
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
// node does not have. If their origin no longer has those either, they go without them.
func (c *Container) adopt(ctx context.Context, page [][]byte) error {
	if err := c.awaitQuorum(ctx); err != nil {
		return err
	}
	cmds, seen, err := c.awaitedOf(page)
	if err != nil {
		return err
	}
	if err := c.secureOrphans(ctx, cmds); err != nil {
		return err
	}
	for {
		if err := c.proposeOrphans(ctx, cmds); err != nil {
			return err
		}
		if cmds, err = c.stragglers(cmds); err != nil || len(cmds) == 0 {
			return err
		}
		// Only the oldest may skip, or the loss of one proposal would put them out of order.
		oldest := &cmds[0]
		origin, err := c.origin(oldest.Origin)
		if err != nil {
			return err
		}
		switch node := oldest.Origin; {
		case oldest.Skips:
			cmds = cmds[1:] // a run that was half applied, and whose rest was sent again
		case oldest.Follows() <= max(origin.Seq, seen[node]):
			oldest.Skips = true
		default:
			c.cfg.Log.Warn("changes from before a failover follow others that their origin still had, and are left to it",
				"container", c.id, "op", meta.OpID{Origin: node, Seq: oldest.Follows() + 1})
			cmds = slices.DeleteFunc(cmds, func(cmd meta.Command) bool { return cmd.Origin == node })
		}
	}
}

// stragglers returns the commands that have ops yet to be applied, each origin's in order.
func (c *Container) stragglers(cmds []meta.Command) (left []meta.Command, _ error) {
	for _, cmd := range cmds {
		if origin, err := c.origin(cmd.Origin); err != nil {
			return nil, err
		} else if awaits(origin, cmd) {
			left = append(left, cmd)
		}
	}
	slices.SortStableFunc(left, func(a, b meta.Command) int { return cmp.Compare(a.Follows(), b.Follows()) })
	return left, nil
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
			if err := c.resecureOrphans(ctx, rest); err != nil {
				return err
			}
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
			_ = wait.ForOr(ctx, time.Until(resendAt), changed)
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

// awaitedOf returns the orphans that have something left to say, and for each origin
// the last op that it is known to have let go of.
func (c *Container) awaitedOf(page [][]byte) (cmds []meta.Command, seen map[ident.Node]uint64, _ error) {
	seen = map[ident.Node]uint64{}
	for _, data := range page {
		cmd, err := meta.DecodeCommand(data)
		if err != nil {
			continue // as Apply did
		}
		seen[cmd.Origin] = max(seen[cmd.Origin], cmd.Seen)
		cmd, left := cmd.Orphaned()
		origin, err := c.origin(cmd.Origin)
		if err != nil {
			return nil, nil, err
		}
		if left && (cmd.Notice != nil || awaits(origin, cmd)) {
			cmds = append(cmds, cmd)
		}
	}
	return cmds, seen, nil
}
