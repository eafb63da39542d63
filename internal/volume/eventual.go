package volume

import (
	"context"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// stopPatience is how long a node that is stopping waits for its ops to make progress.
const stopPatience = 2 * time.Second

// eventual answers from this node alone. Its ops go into the container's pool, which
// keeps the view and sees to it that they commit. Its reads are in tentative.go.
type eventual struct{ c *Container }

// start needs no other node, unless this one has nothing at all of the container.
func (m eventual) start(ctx context.Context) error {
	for {
		changed := m.c.replica.Changed()
		if _, err := committed(m.c, meta.Tree.Info); err == nil {
			break
		} else if !errors.Is(err, meta.ErrNotFound) {
			return err
		}
		if err := wait.ForOr(ctx, term, changed); err != nil {
			return err
		}
	}
	if err := m.c.succeedOutbox(); err != nil {
		return err
	}
	close(m.c.started)
	return nil
}

func (m eventual) chores() []chore { return []chore{m.retire} }
func (eventual) leans() bool       { return false }

func (m eventual) owes() bool {
	own := m.c.session()
	return own.Live || own.Unsettled
}

// retire ends the session of a founder, or of a strong run, so that nobody waits for it.
func (m eventual) retire(ctx context.Context) error {
	for {
		m.c.view.mu.RLock()
		own, changed := m.c.view.standing.own, m.c.view.standing.changed
		m.c.view.mu.RUnlock()
		var change meta.Change
		switch {
		case own.Alone:
			change = &meta.Share{}
		case own.Live:
			change = &meta.Resign{}
		case own.Unsettled:
			change = &meta.Yield{}
		default:
			select {
			case <-changed:
				continue
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		if outcome, err := m.c.pool.Enqueue(change); err != nil {
			m.c.cfg.Log.Warn("cannot give a lease back", "cause", err)
		} else {
			select {
			case <-outcome:
			case <-ctx.Done():
			}
		}
		if err := wait.ForOr(ctx, retryDelay, changed); err != nil {
			return err
		}
	}
}

// stop does not fail for what is left in the pool, which is where it belongs.
func (m eventual) stop(ctx context.Context) error {
	c := m.c
	if err := m.persist(ctx); err != nil {
		return err
	}
	last, _ := c.pool.Last()
	for progress := c.reach.progress.Load(); c.pool.Holds(last) && ctx.Err() == nil; {
		patient, cancel := context.WithTimeout(ctx, stopPatience)
		_ = c.pool.Wait(patient, last)
		cancel()
		was := progress
		// Without peers, what is left reaches nobody before this node's next run.
		if progress = c.reach.progress.Load(); progress == was && (!c.cfg.Leaderless || !c.inReach()) {
			break
		}
	}
	return nil
}

func (m eventual) submit(ctx context.Context, change meta.Change) (*ticket, error) {
	t := &ticket{op: meta.Op{Change: change}}
	switch op := change.(type) {
	case *meta.SetLock:
		// Only a file's first lock refreshes it: local locks do not keep other nodes from
		// writing, and what was read under one must stay as it was.
		return t, m.c.v.setLocalLock(*op, func(f *file) error { return m.c.v.holdNewer(ctx, f) })
	case *meta.Graft, *meta.Prune, *meta.Seal, *meta.Concede, *meta.Restore,
		*meta.Muster, *meta.TakeSnapshot, *meta.DropSnapshot, *meta.TidySnapshots:
		return t, m.tell(ctx, change) // only the log can decide these
	}
	if err := m.issue(ctx, t); err != nil {
		return t, err
	}
	return t, m.outcome(ctx, t)
}

func (m eventual) issue(ctx context.Context, t *ticket) error {
	c := m.c
	if err := m.arrived(ctx); err != nil {
		return err
	}
	c.use.count()
	c.order.Lock() // so that a rescue misses no op
	defer c.order.Unlock()
	if wait.Closed(c.removed) {
		return meta.ErrNotFound
	}
	victim := m.aim(t.op.Change)
	op, err := c.pool.Issue(t.op.Change, t.content())
	if err == nil {
		t.op = op
		c.accepted(t, victim)
	}
	return err
}

func (t *ticket) content() pool.Content {
	return pool.Content{Old: t.old, Bytes: t.writtenBytes, BlobsSynced: t.blobsSynced}
}

func (m eventual) outcome(ctx context.Context, _ *ticket) error {
	if m.c.cfg.SyncClose || m.c.v.leaving.Load() {
		return m.c.drain(ctx)
	}
	return nil
}

// tell queues nothing while there is no quorum, since its callers try again.
func (m eventual) tell(ctx context.Context, change meta.Change) error {
	c := m.c
	if err := c.catchUp(ctx); err != nil {
		return err
	}
	outcome, err := c.pool.Enqueue(change)
	if err != nil {
		return err
	}
	return c.outcomeInPool(ctx, outcome)
}

// outcomeInPool waits for an op that was enqueued there.
func (c *Container) outcomeInPool(ctx context.Context, outcome <-chan meta.Outcome) error {
	if err := c.drain(ctx); err != nil {
		return err
	}
	if o, committed := <-outcome; !committed {
		return meta.ErrNotFound
	} else if o.Refusal != 0 {
		return o.Refusal
	}
	return nil
}

// transfer would take two quorums. Programs copy instead, as between file systems.
func (eventual) transfer(context.Context, meta.Rename, terms) error {
	return meta.ErrCrossContainer
}

func (m eventual) persist(context.Context) error { return m.c.pool.Sync() }

func (eventual) beLive(context.Context) error { return nil }
func (eventual) lockTerm() uint64             { return 0 }

func (m eventual) locks(ino meta.Ino) (meta.Locks, uint64, error) {
	return m.c.v.localLocks(ino), 0, nil
}
