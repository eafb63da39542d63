package volume

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// An idle container whose past is ageing is dated ever more rarely. A restart loses
	// the time since, so that is never more than half of a run.
	minTickGap = 10 * time.Minute
	maxTickGap = 24 * time.Hour

	// restPerLook keeps looks that find nothing to a hundredth of the time.
	restPerLook = 100
	// allEventsEvery is how often a look goes through the old events too.
	allEventsEvery = 24 * time.Hour
)

var errFailedOver = errors.New("the container failed over meanwhile: try again")

// Expiry is what to expire.
type Expiry struct {
	Retention meta.Retention
	Keep      *time.Duration // stands in for the retention this once, if it is set
	// Thorough is for a user who waits. Otherwise nothing is committed while nothing is due.
	Thorough bool
	// Census returns the latest Members and LastNode, or why nothing may expire now.
	Census func(context.Context) (meta.Census, error)
}

// Expired is what came of it.
type Expired struct {
	Versions, Inodes uint64
	HeldBackBy       []ident.Node // nodes that are away, or have old changes still to commit
}

// expirer is what one run in a container leaves to the next.
type expirer struct {
	turn       turn
	restUntil  time.Duration // on the uptime clock
	eventsFrom uint64
	eventsTill time.Duration // when that goes back to zero
	retention  *meta.Retention
}

// Expire removes from a container's state what its retention lets go, and no node or
// snapshot needs. Ages go by the uptime clock, so the same node should call it each time.
func (v *Volume) Expire(ctx context.Context, id ident.Container, e Expiry) (done Expired, _ error) {
	c, err := v.container(ctx, id)
	if err != nil {
		return done, err
	}
	before, err := committed(c, meta.Tree.Register)
	if err == nil {
		err = c.expirer.turn.do(ctx, func() error { return c.expire(ctx, e) })
	}
	after, afterErr := committed(c, meta.Tree.Register)
	holdBack := meta.Tree.Laggards
	if v.cfg.Leaderless {
		holdBack = meta.Tree.Holdouts
	}
	laggards, laggardsErr := committed(c, holdBack)
	if err := cmp.Or(err, afterErr, laggardsErr); err != nil {
		return done, err
	}
	// A failover takes the counts back.
	return Expired{max(after.Versions, before.Versions) - before.Versions, max(after.Inodes, before.Inodes) - before.Inodes, laggards}, nil
}

func (c *Container) expire(ctx context.Context, e Expiry) error {
	if e.Thorough {
		if err := c.catchUp(ctx); err != nil {
			return err
		}
		if err := c.drain(ctx); err != nil {
			return err
		}
	}
	if err := c.tidySnapshots(ctx); err != nil { // after a removal that was interrupted
		return err
	}
	gap := min(max(c.witness.watched()/2, minTickGap), maxTickGap)
	if c.expirer.retention = new(e.Retention); c.cfg.Leaderless {
		gap = maxTickGap // it is dated as the node stops instead
	}
	if err := c.date(ctx, e.Retention, gap); err != nil {
		return err
	}
	if e.Keep != nil {
		e.Retention = meta.KeepFor(*e.Keep)
	}
	if now := c.cfg.Uptime(); e.Thorough || now >= c.expirer.eventsTill {
		c.expirer.eventsFrom, c.expirer.eventsTill = 0, now+allEventsEvery
	}
	if !e.Thorough {
		if due, err := c.expiryDue(e.Retention); !due || err != nil {
			return err
		}
	}
	members, err := e.Census(ctx)
	if err != nil {
		return err
	}
	excused, err := c.callRoll(ctx, members.Members)
	if err != nil {
		return err
	}
	return c.sift(ctx, e, excused)
}

// date advances the container's calendar, if it has changed, or has been ageing for a gap.
func (c *Container) date(ctx context.Context, r meta.Retention, gap time.Duration) error {
	state, at, release := c.holdState()
	dated, datedErr := state.Dated()
	tick, err := state.Tick(r, &c.witness)
	release()
	overdue := c.witness.Since(dated.Index) >= gap
	if err := cmp.Or(datedErr, err); err != nil || !dated.Changed && (!dated.Ageing || !overdue) {
		return err
	}
	return c.chore(ctx, at.Generation, tick)
}

// expiryDue asks no other node.
func (c *Container) expiryDue(r meta.Retention) (bool, error) {
	began := c.cfg.Uptime()
	if began < c.expirer.restUntil {
		return false, nil
	}
	excused, err := c.likelyExcused()
	if err != nil {
		return false, err
	}
	state, at, release := c.holdState()
	defer release()
	sieve, err := state.Sieve(r, &c.witness, at.Index)
	if err != nil {
		return false, err
	}
	sieve.EventsFrom = c.expirer.eventsFrom
	due, err := sieve.Due(state, excused)
	if !due {
		c.expirer.eventsFrom, c.expirer.restUntil = sieve.EventsFrom, began+restPerLook*(c.cfg.Uptime()-began)
	}
	return due, err
}

// sift takes the census, and removes page after page.
func (c *Container) sift(ctx context.Context, e Expiry, excused []ident.Node) error {
	state, at, release := c.holdState()
	sieve, err := state.Sieve(e.Retention, &c.witness, at.Index)
	release()
	census, censusErr := e.Census(ctx)
	if err := cmp.Or(err, censusErr); err != nil {
		return err
	}
	census.Since, census.Excused, sieve.EventsFrom = at.Index, excused, c.expirer.eventsFrom
	for task := meta.Task(sieve.Census(census)); ; {
		if task != nil {
			err = c.chore(ctx, at.Generation, task)
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		} else if sieve.Done() {
			c.expirer.eventsFrom = sieve.EventsFrom
			return nil
		}
		state, release := c.replica.Hold()
		task, err = sieve.Next(state)
		release()
	}
}

// chore returns once a task has been done. It needs no shift, and takes no lease.
func (c *Container) chore(ctx context.Context, generation uint64, task meta.Task) error {
	chore := &meta.Chore{Generation: generation, Nonce: rand.Uint64(), Task: task}
	return c.notify(ctx, chore, generation, chore.Done)
}

// notify is insist for the background: it does not start the container, nor cut it off.
func (c *Container) notify(ctx context.Context, notice meta.Notice, generation uint64, done func(meta.Tree) (bool, error)) error {
	ctx, cancel := context.WithTimeoutCause(ctx, c.cfg.Timeout, ErrTimeout)
	defer cancel()
	command, resendAt := meta.Command{Notice: notice}.Encode(), time.Now()
	for wake := (<-chan struct{})(c.logOpened); wait.ForOr(ctx, max(time.Until(resendAt), viewPoll), wake) == nil; {
		wake = c.replica.Changed()
		switch passed, err := committed(c, done); {
		case passed || err != nil:
			return err
		case wait.Closed(c.removed):
			return meta.ErrNotFound
		case c.view.generation.Load() != generation:
			return errFailedOver
		case wait.Closed(c.logOpened) && !time.Now().Before(resendAt):
			c.log.Propose(command)
			resendAt = time.Now().Add(resendDelay)
		}
	}
	return context.Cause(ctx)
}
