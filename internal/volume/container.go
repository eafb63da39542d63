package volume

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

// Container is a volume's part in one log, whose state machine it is.
//
// It works in shifts (shift.go). Between them it has one goroutine and no timer, and
// it does not start, which takes a quorum and wakes the log, before something needs it to.
type Container struct {
	v          *Volume
	cfg        *Config
	id         ident.Container
	blobs      Blobs
	replica    *meta.Replica
	outbox     *outbox
	view       view
	beats      beats
	contention contention
	promises   promises
	reach      reach
	use        use
	orphans    orphans
	spent      spent

	// order is held to issue an op and to change the view, so that the view
	// takes ops in the order in which they will commit.
	order   sync.Mutex
	awaited []*ticket // in the outbox, and not in the view

	wake    bell        // there may be work for a shift
	doubted bell        // a transfer may be in doubt
	wanted  atomic.Bool // a call is waiting for the start
	tending atomic.Bool // see Volume.tend

	life     context.Context // that of Volume.Run
	log      Log             // set before started is closed
	firstSeq uint64          // likewise
	started  chan struct{}   // closed once the view is whole
	removed  chan struct{}
}

func (v *Volume) newContainer(id ident.Container) (*Container, error) {
	blobs, err := v.cfg.Blobs(id)
	if err != nil {
		return nil, err
	}
	c := &Container{
		v: v, cfg: &v.cfg, id: id, blobs: &cachedBlobs{blobs, &v.nodes},
		wake: newBell(), doubted: newBell(), started: make(chan struct{}), removed: make(chan struct{}),
	}
	if c.outbox, err = openOutbox(outboxOf(v.cfg.Disk, id), c.blobs, &v.outboxBytes, v.cfg.Log); err != nil {
		return nil, fmt.Errorf("container %d: %w", id, err)
	}
	for _, t := range c.outbox.pending() {
		v.clock.Observe(t.op.Stamp)
	}
	c.replica = v.cfg.Forest.Replica(id)
	c.reach.lost, c.orphans.suspected, c.spent.added = newBell(), newBell(), newBell()
	c.promises.broken, c.promises.wake, c.promises.total = newBell(), c.wake, &v.promised
	c.view.standing.changed, c.view.state.recordCache = make(chan struct{}), &v.records
	c.view.empty()
	c.beats.init()
	return c, nil
}

// empty leaves the view with no state.
func (w *view) empty() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.state.advance(kv.NewOverlay(nil), nil, true)
	w.overlay = kv.NewOverlay(&w.state)
}

// ready waits for the start.
func (c *Container) ready(ctx context.Context) error {
	if isClosed(c.started) {
		return nil
	}
	c.wanted.Store(true)
	c.wake.ring()
	return c.await(ctx, c.started)
}

// start lets calls in. The replica is not synced as it goes, so after a crash it
// can be behind ops that have left the outbox; only once it has caught up do the
// two make a whole view, and say which numbers are unused.
func (c *Container) start(ctx context.Context) error {
	if isClosed(c.started) {
		return nil
	}
	if err := c.log.Barrier(ctx); err != nil {
		return err
	}
	if err := c.releaseUnsent(); err != nil {
		return err
	}
	if err := c.layOutbox(); err != nil {
		return err
	}
	// This takes up leases from before a restart, and ends the locks. The top
	// container also learns the node's name.
	if now := c.cfg.Uptime(); c.session().Live || c.id == ident.Top {
		c.use.touch(now)
		c.beat(nil, 0, now)
	}
	return nil
}

func (c *Container) layOutbox() error {
	c.order.Lock()
	defer c.order.Unlock()
	for _, t := range c.outbox.pending() {
		if !t.op.Ahead {
			c.awaited = append(c.awaited, t)
		}
	}
	overlay, late, err := c.replay(&c.view.state, c.view.standing.sessions)
	if err != nil {
		return err
	}
	c.view.mu.Lock()
	defer c.view.mu.Unlock()
	c.view.overlay = overlay
	c.firstSeq, _ = c.outbox.next()
	c.stand(c.view.standing.sessions, late)
	close(c.started)
	return nil
}

// remove lets go of all that the container has. Calls then find nothing in it.
func (c *Container) remove() error {
	c.order.Lock()
	c.view.empty()
	left, err := c.outbox.discard()
	for _, t := range left {
		if t.err = meta.ErrNotFound; t.op.Ahead {
			c.reportLost(t)
		}
		close(t.done)
	}
	c.awaited = nil
	c.view.mu.Lock()
	c.stand(nil, false)
	c.view.mu.Unlock()
	close(c.removed)
	c.order.Unlock()
	c.promises.any(c.promises.end()) // they no longer count against those of others

	err = errors.Join(err, c.cfg.Detach(c.id))
	c.cfg.Forest.Drop(c.id)
	c.v.roster.mu.Lock()
	defer c.v.roster.mu.Unlock()
	c.v.roster.revise(func(r *roll) { delete(r.containers, c.id) })
	return err
}
