package volume

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// Container is a volume's part in one log, whose state machine it is.
//
// It works in shifts (shift.go). Between them it has two goroutines and no timer, and
// it does not start, which takes a quorum and wakes the log, before something needs it to.
type Container struct {
	mode
	v          *Volume
	cfg        *Config
	id         ident.Container
	blobs      Blobs
	replica    *meta.Replica
	outbox     *outbox
	pool       *pool.Pool
	view       view
	beats      beats
	contention contention
	promises   promises
	reach      reach
	use        use
	byPath     use // these calls have no use for leases
	orphans    orphans
	spent      spent
	proofs     proofs
	contenders contenders
	witness    witness
	footing    footing
	expirer    expirer

	// order is held to issue an op and to change the view, so that the view
	// takes ops in the order in which they will commit.
	order   sync.Mutex
	awaited []*ticket // in the outbox, and not in the view

	wake    wait.Bell   // there may be work for a shift
	doubted wait.Bell   // a transfer may be in doubt
	wanted  atomic.Bool // a call is waiting for the start
	tending atomic.Bool // see Volume.tend

	life      context.Context // that of Volume.Run
	log       Log             // set before logOpened is closed
	logOpened chan struct{}
	firstSeq  uint64        // set before started is closed
	started   chan struct{} // closed once the view is whole
	removed   chan struct{}
}

func (v *Volume) newContainer(id ident.Container) (*Container, error) {
	blobs, err := v.cfg.Blobs(id)
	if err != nil {
		return nil, err
	}
	c := &Container{
		v: v, cfg: &v.cfg, id: id, blobs: &cachedBlobs{blobs, &v.nodes},
		wake: wait.NewBell(), doubted: wait.NewBell(),
		logOpened: make(chan struct{}), started: make(chan struct{}), removed: make(chan struct{}),
	}
	if c.outbox, err = openOutbox(outboxOf(v.cfg.Disk, id), c.blobs, &v.outboxBytes, v.cfg.Log); err != nil {
		return nil, fmt.Errorf("container %d: %w", id, err)
	}
	for _, t := range c.outbox.pending() {
		v.clock.Observe(t.op.Stamp)
	}
	c.replica = v.cfg.Forest.Replica(id)
	c.reach.lost, c.orphans.suspected, c.spent.added = wait.NewBell(), wait.NewBell(), wait.NewBell()
	c.promises.broken, c.promises.wake, c.promises.total = wait.NewBell(), c.wake, &v.promised
	c.view.standing.changed, c.view.state.recordCache = make(chan struct{}), &v.records
	c.view.empty()
	c.witness.uptime, c.footing.called, c.footing.turn, c.expirer.turn = v.cfg.Uptime, wait.NewBell(), newTurn(), newTurn()
	c.beats.init()
	switch {
	case v.cfg.Eventual:
		c.mode = eventual{c}
	case v.cfg.Leaderless:
		c.mode, c.view.standing.leaseless = leaseless{strong{c}, newWalks()}, true
	case len(v.cfg.SLA) > 0:
		c.mode = ranked{strong{c}, new(latencies)}
	default:
		c.mode = strong{c}
	}
	if err := c.openPool(); err != nil {
		return nil, errors.Join(fmt.Errorf("container %d: %w", id, err), c.outbox.close())
	}
	return c, nil
}

// empty leaves the view with no state.
func (w *view) empty() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.state.advance(kv.NewOverlay(nil), nil, true)
	w.overlay, w.tentative = kv.NewOverlay(&w.state), nil
}

// ready waits for the start.
func (c *Container) ready(ctx context.Context) error {
	if wait.Closed(c.started) {
		return nil
	}
	c.wanted.Store(true)
	c.wake.Ring()
	return c.await(ctx, c.started)
}

// remove lets go of all that the container has. Calls then find nothing in it.
func (c *Container) remove() error {
	for _, f := range c.v.dueFiles(func(f *file) bool { return f.held.Load() != nil && f.ripe() })[c] {
		_ = c.v.publishNamed(c.life, f) // to be rescued under its name; or else at its close, without
	}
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

	if rescueErr := c.rescuePool(c.life); rescueErr != nil {
		return errors.Join(err, rescueErr)
	}
	err = errors.Join(err, c.pool.Erase(), c.cfg.Detach(c.id))
	c.cfg.Forest.Drop(c.id)
	c.v.moved.Raise()
	c.v.roster.mu.Lock()
	defer c.v.roster.mu.Unlock()
	c.v.roster.revise(func(r *roll) { delete(r.containers, c.id) })
	return err
}
