package volume

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

const (
	maxOrphanBytes = 4 << 20
	// orphansGoFirstFor is how long orphans that make no headway hold up the outbox.
	// It is long enough for a dead node's lease to run out.
	orphansGoFirstFor = term + 2*resendDelay
)

// orphans is what a failover has left a container to do: to propose the commands that
// were cut from this node's log, and to mend the transfers that it tore (repair.go).
type orphans struct {
	suspected bell         // the log may have gone back
	due       atomic.Bool  // it did, and that has not been dealt with
	failed    atomic.Bool  // a failover has come since the last repairs
	firstTill atomic.Int64 // on the uptime clock
	repaired  bool         // since the volume was made; only mend uses it
}

// suspect keeps the outbox from skipping lost ops before the log has been asked for them.
func (o *orphans) suspect(now time.Duration) {
	o.progressed(now)
	o.suspected.ring()
}

func (o *orphans) progressed(now time.Duration) { o.firstTill.Store(int64(now + orphansGoFirstFor)) }

func (o *orphans) goFirst(now time.Duration) bool { return int64(now) < o.firstTill.Load() }

// learnGeneration is for a state that may be unlike the last.
func (c *Container) learnGeneration(tree meta.Tree) error {
	in, err := tree.Info()
	if errors.Is(err, meta.ErrNotFound) {
		return nil
	}
	if was := c.view.generation.Swap(in.Generation); in.Generation > was && c.view.opened {
		c.orphans.failed.Store(true)
		c.orphans.due.Store(true)
	}
	return err
}

// inquire finds out, between shifts, whether there are orphans.
func (c *Container) inquire() error {
	select {
	case <-c.orphans.suspected:
		page, _, err := c.orphanPage(1)
		if len(page) > 0 {
			c.orphans.due.Store(true)
		}
		return err
	default:
		return nil
	}
}

func (c *Container) orphanPage(maxBytes int) (page [][]byte, through uint64, err error) {
	if log, ok := c.log.(Orphanage); ok {
		return log.Orphans(maxBytes)
	}
	return nil, 0, nil
}

// mend does what failovers have left to do. It looks at the start of each shift,
// since the end of the last may have cut it short.
func (c *Container) mend(ctx context.Context) error {
	for {
		wasDue := c.orphans.due.Swap(true)
		adopted, err := c.adoptAll(ctx)
		if err != nil {
			return err
		}
		if c.orphans.firstTill.Store(0); c.outbox.hasHole() {
			c.outbox.unblocked.ring()
		}
		if c.view.generation.Load() != 0 && (wasDue || adopted || !c.orphans.repaired) {
			if err := c.repair(ctx); err != nil {
				c.cfg.Log.Warn("renames between containers cannot be checked yet, after a failover", "container", c.id, "err", err)
				if err := pause(ctx, term, c.orphans.suspected); err != nil {
					return err
				}
				continue
			}
			c.orphans.repaired = true
		}
		c.orphans.due.Store(c.orphans.failed.Load())
		if err := c.orphans.suspected.wait(ctx); err != nil {
			return err
		}
	}
}

// adoptAll proposes all the orphans, and reports whether there were any.
func (c *Container) adoptAll(ctx context.Context) (adopted bool, err error) {
	for ; ; adopted = true {
		page, through, err := c.orphanPage(maxOrphanBytes)
		if err != nil || len(page) == 0 {
			return adopted, err
		}
		c.orphans.progressed(c.cfg.Uptime())
		if err := c.adopt(ctx, page); err != nil {
			return adopted, err
		}
		if err := c.log.(Orphanage).DropOrphans(through); err != nil {
			return adopted, err
		}
	}
}

// adopt proposes some orphans in their old order, until the log wants none of them.
// One that it still lacks then was out of its turn in the old log too, and was sent again.
func (c *Container) adopt(ctx context.Context, page [][]byte) error {
	if err := c.log.Barrier(ctx); err != nil {
		return err
	}
	cmds, err := c.awaitedOf(page)
	if err != nil {
		return err
	}
	c.secureOrphans(ctx, cmds)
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
		origin, err := committed(c, func(t meta.Tree) (meta.Origin, error) { return t.Origin(cmd.Origin) })
		if err != nil {
			return nil, err
		}
		if left && (cmd.Notice != nil || slices.ContainsFunc(cmd.Ops, func(op meta.Op) bool { return origin.Awaits(op.Seq) })) {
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
