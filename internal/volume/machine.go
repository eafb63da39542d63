package volume

import (
	"cmp"
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// news is what has been applied since the last Advance.
type news struct {
	foreign  bool // ops of another node, or requests
	sessions bool
	moves    bool
	prepares bool // a transfer has come into doubt
	rollCall bool
	// unforeseen says that records have changed under this node's leases.
	unforeseen bool
	// turnedBack says that ops of this node have to be secured again.
	turnedBack bool
	// restored says that anything may have changed, and may even have gone back.
	restored bool
	writes   []write
}

// Apply runs a command that has committed.
func (c *Container) Apply(tx kv.Store, index uint64, command []byte) error {
	cmd, err := meta.DecodeCommand(command)
	if errors.Is(err, codec.ErrMalformed) {
		// Every node passes over it alike; stopping would stop them all for good.
		c.cfg.Log.Error("ignoring a malformed command in the log", "container", c.id, "index", index)
		return nil
	} else if err != nil {
		return err
	}
	if c.view.news.writes == nil {
		c.view.news.writes = *spareWrites.Get().(*[]write)
	}
	effects, err := meta.Apply(recorder{tx, &c.view.news.writes, &c.view.state}, index, cmd)
	foreign, n := cmd.Origin != c.cfg.Self || slices.ContainsFunc(cmd.Ops, meta.Op.IsRequest), &c.view.news
	n.foreign, n.sessions, n.moves = n.foreign || foreign && len(cmd.Ops) > 0, n.sessions || effects.Sessions, n.moves || effects.Moves
	n.unforeseen, n.turnedBack = n.unforeseen || effects.Unforeseen, n.turnedBack || effects.TurnedBack && cmd.Origin == c.cfg.Self
	n.rollCall = n.rollCall || effects.RollCall
	for _, op := range cmd.Ops {
		_, prepares := op.Change.(*meta.Prepare)
		n.prepares, n.unforeseen = n.prepares || prepares, n.unforeseen || cmd.Origin == c.cfg.Self && op.IsOrphan()
	}
	now := c.cfg.Uptime()
	c.contention.observe(effects, foreign, now)
	return cmp.Or(err, c.contenders.observe(meta.Tree{Reader: tx}, cmd, now))
}

// Failover runs the first entry of a generation that began without a tombstone.
func (c *Container) Failover(tx kv.Store, index, generation, epoch uint64) error {
	c.view.news.restored = true
	_, err := meta.Failover(tx, index, generation, epoch)
	return err
}

// Advance moves the view onto a newer committed state, and answers the ops that
// it includes. It learns their outcomes from the state, and not from Apply,
// because a node that catches up by snapshot never applies them.
func (c *Container) Advance(state kv.Snapshot, index uint64, restored bool) error {
	c.order.Lock()
	defer c.order.Unlock()
	if wait.Closed(c.removed) { // before its log had even opened
		state.Release()
		return nil
	}
	n := c.view.news
	defer recycle(n.writes)
	if c.view.news = (news{}); restored || n.restored || !c.view.opened {
		n = news{foreign: true, sessions: true, moves: true, unforeseen: true, restored: true}
		c.orphans.suspect(c.cfg.Uptime()) // before the outbox can see a gap
	}
	settled, err := c.advance(meta.Tree{Reader: state}, index, n)
	if err != nil {
		state.Release()
		return err
	}
	shared := kv.Share(state)
	pooled := shared.Hold()
	c.replica.Advance(shared) // it releases the last state, which the view has left
	if err := c.pool.Advance(pooled, index, n.foreign || n.unforeseen); err != nil {
		return err
	}

	c.awaited = slices.DeleteFunc(c.awaited, func(t *ticket) bool { return slices.Contains(settled, t) })
	for _, t := range settled {
		c.v.dropLosersPages(t)
		close(t.done)
	}
	if len(settled) > 0 {
		c.reach.progressed()
		c.spent.add(settled)
	}
	c.reach.advances.Add(1)
	c.witness.saw(c.view.base, index)
	c.spread(n)
	c.v.moved.Raise()
	return nil
}

// spread wakes those whom some news concerns.
func (c *Container) spread(n news) {
	if n.restored {
		c.orphans.suspected.Ring()
		if wait.Closed(c.started) {
			c.v.files.forgetClosed()
		}
	}
	if n.unforeseen || n.turnedBack {
		c.outbox.unblocked.Ring()
	}
	if n.unforeseen {
		c.v.files.suspectAll()
	} else if n.foreign {
		c.v.files.suspectWritten(n.writes)
	}
	if n.prepares || n.restored {
		c.doubted.Ring()
	}
	if n.rollCall || n.restored {
		c.hearRollCall()
	}
	if n.sessions || n.prepares {
		c.wake.Ring()
	}
}

func (c *Container) advance(tree meta.Tree, index uint64, n news) (settled []*ticket, err error) {
	w, sessions := &c.view, c.view.standing.sessions
	if n.sessions {
		if err = tree.CheckFormat(); err == nil {
			sessions, err = tree.Sessions()
		}
	}
	if n.restored && err == nil {
		err = c.learnGeneration(tree)
	}
	origin, originErr := tree.Origin(c.cfg.Self)
	stamp, stampErr := tree.Stamp()
	if err := errors.Join(err, originErr, stampErr); err != nil {
		return nil, err
	}
	c.v.clock.Observe(stamp)

	// While its leases last, other nodes' ops keep clear of what this one's wrote.
	newTerm := sessions[c.cfg.Self].Term
	asForeseen := !n.unforeseen && !w.standing.late && newTerm == w.standing.own.Term
	settled = c.outbox.settle(origin)
	surprised, err := c.learnOutcomes(tree, settled)
	if err != nil {
		return nil, err
	}
	asForeseen = asForeseen && !surprised
	overlay, late := w.overlay, false
	if !asForeseen && wait.Closed(c.started) {
		if overlay, late, err = c.replay(tree.Reader, sessions); err != nil {
			return nil, err
		}
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	w.state.advance(tree.Reader, n.writes, n.restored)
	w.overlay, w.opened = overlay, true
	if w.index.Store(index); n.restored || !w.founded {
		in, err := tree.Info()
		w.founded, w.base = err == nil, in.Generation
	}
	overlay.Rebase(&w.state, origin.Seq)
	if n.moves || !asForeseen {
		w.standing.ancestries = nil
	}
	if n.sessions || late != w.standing.late {
		c.stand(sessions, late)
	}
	return settled, nil
}
