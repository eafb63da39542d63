package pool

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// tick is how often a carrier with work, and a quorum in reach, looks at the time.
	tick = 250 * time.Millisecond
	// A node carries another's ops once they have not moved for stepInDelay, and up to
	// stepInTurns ticks more, so that not all who have them start at once.
	stepInDelay = resendDelay
	stepInTurns = 8
	// skipPatience is how long own ops wait for another origin to go on after a failover.
	skipPatience = 2 * time.Minute
)

// carrier proposes the pool's ops by rank, without waiting for one command before it
// sends the next. The log applies only an origin's next op, so the cure for any loss is
// to send again, and several nodes may carry the same ops.
//
// Each origin has a lane. Rank is only the order in which the log agrees best with the
// views, so a lane that is stuck is overtaken by those that do not build on it.
type carrier struct {
	p        *Pool
	log      Log
	lanes    map[ident.Node]*lane
	securing sync.WaitGroup
	// abandoned has the ops whose content this node has given up, until the pool is next empty.
	abandoned map[meta.OpID]bool

	// As of the last look.
	now        time.Time
	state      *kv.Shared
	forte      meta.Forte
	collection uint64
}

func (p *Pool) carry(ctx context.Context, log Log) error {
	c := carrier{p: p, log: log, lanes: map[ident.Node]*lane{}, abandoned: map[meta.OpID]bool{}}
	defer c.securing.Wait()
	defer c.stop()
	leaderChanged := log.LeaderChanged()
	for {
		var timer <-chan time.Time
		connected := log.Progress().Connected
		if wait.Closed(leaderChanged) {
			leaderChanged = log.LeaderChanged()
			for _, l := range c.lanes {
				c.retract(l)
				l.probing, l.delay = false, resendDelay
				for _, s := range l.queue {
					s.expire() // the leader may be that of a failover which the state does not show yet
				}
			}
			continue
		}
		if !connected {
			if c.stop(); p.occupied() {
				timer = time.After(retryDelay) // a link can come back with no change of leader
			}
		} else if err := c.step(ctx); err != nil {
			return err
		} else if len(c.lanes) > 0 {
			timer = time.After(tick)
		}
		select {
		case <-p.loadable:
		case <-timer:
		case <-leaderChanged:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// stop forgets all work, so that it starts afresh: with the origins' turn.
func (c *carrier) stop() {
	for _, l := range c.lanes {
		l.cut(0)
	}
	clear(c.lanes)
}

func (c *carrier) step(ctx context.Context) error {
	if !c.look() {
		return nil
	}
	defer c.state.Release()
	var err error
	if c.collection, err = (meta.Tree{Reader: c.state}).Collection(); err != nil {
		return err
	}
	lanes := slices.SortedFunc(maps.Values(c.lanes), func(a, b *lane) int { return int(a.origin) - int(b.origin) })
	if err := c.load(lanes); err != nil {
		return err
	}
	for _, l := range lanes {
		if err := c.review(ctx, l); err != nil {
			return err
		}
	}
	return c.propose(ctx, lanes)
}

// look brings the lanes up to date. Unless there are none, it holds the state.
func (c *carrier) look() bool {
	p, moved := c.p, false
	p.mu.Lock()
	if p.forte.Generation != c.forte.Generation {
		c.stop()
	}
	c.now, c.forte = time.Now(), p.forte
	for origin, r := range p.runs {
		if c.lanes[origin] == nil && p.state != nil && r.applied < p.free(origin) {
			c.lanes[origin] = &lane{origin: origin, run: r, rest: p.cursor(origin, 0, 0), movedAt: c.now, delay: resendDelay}
		}
	}
	for origin, l := range c.lanes {
		if r := p.runs[origin]; r.applied < p.free(origin) {
			moved = l.follow(r, p.ripe(origin, c.now), c.now) || moved
		} else {
			l.cut(0)
			delete(c.lanes, origin)
			moved = true
		}
	}
	if len(c.lanes) > 0 {
		c.state = p.state.Hold()
	} else if p.waiting() == 0 {
		clear(c.abandoned)
	}
	p.mu.Unlock()
	if moved {
		p.cfg.Progress()
	}
	return len(c.lanes) > 0
}

// unmet returns the uncommitted ops of other origins that an op builds on.
func (c *carrier) unmet(e *Entry) (unmet []meta.OpID, _ error) {
	for _, id := range e.Op.After {
		if applied, err := appliedIn(c.state, id.Origin); err != nil {
			return nil, err
		} else if applied < id.Seq {
			unmet = append(unmet, id)
		}
	}
	return unmet, nil
}

// review secures a lane's new shipments, and takes back proposals that came to nothing.
func (c *carrier) review(ctx context.Context, l *lane) error {
	if l.held = false; len(l.queue) == 0 {
		return nil
	}
	switch err := (meta.Tree{Reader: c.state}).Holdup(l.origin, l.head().Op); {
	case errors.Is(err, meta.ErrSealed):
		l.held = true
		return nil
	case errors.Is(err, meta.ErrLeased), errors.Is(err, meta.ErrInDoubt):
		l.held = true
		c.retract(l)
	case err != nil && !errors.Is(err, meta.ErrNotDue): // propose sees to that
		return err
	case l.inFlight() && l.queue[0].proposedIn < c.collection:
		c.retract(l)
	case l.overdue(c.now):
		l.delay = min(2*l.delay, maxResendDelay)
		c.retract(l)
	}
	for _, s := range l.queue {
		if s.attempt == nil && !c.now.Before(l.retryAt) {
			c.secure(ctx, s)
		}
	}
	return nil
}

// retract has a lane's proposals sent again, and those that counted on them.
func (c *carrier) retract(l *lane) {
	if !l.inFlight() {
		return
	}
	l.probing = true
	for _, s := range l.queue {
		s.proposedAt = time.Time{}
	}
	for _, other := range c.lanes {
		if other.buildsOn(l, (*shipment).proposed) {
			c.retract(other)
		}
	}
}
