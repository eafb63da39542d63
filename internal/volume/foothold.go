package volume

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// reviewEvery is how often a node that keeps something back sees if it still must.
	reviewEvery = time.Minute
	// viewPatience is how long an answer waits for a tentative view to catch up.
	viewPatience = 2 * time.Second
	viewPoll     = 50 * time.Millisecond
)

var (
	errOrphans = errors.New("changes from before a failover have yet to come back")
	errBorrows = errors.New("a copy that shares the blobs of another file has yet to be published")
)

// footing is how a container answers roll calls, with a meta.Foothold.
type footing struct {
	called    wait.Bell
	answering atomic.Bool
	turn      turn // held to log one

	mu       sync.Mutex
	retained map[*meta.Kept]bool
}

// hearRollCall is for a state that may have a new one.
func (c *Container) hearRollCall() {
	c.footing.called.Ring()
	c.v.rollCalls.Ring()
}

// answerRollCalls gives a container a goroutine only while it has something to say.
func (v *Volume) answerRollCalls(ctx context.Context) error {
	var answering sync.WaitGroup
	defer answering.Wait()
	for v.rollCalls.Wait(ctx) == nil {
		for _, c := range v.roster.all() {
			if len(c.footing.called) > 0 && !c.footing.answering.Swap(true) {
				answering.Go(func() {
					c.answer(ctx)
					c.footing.answering.Store(false)
					v.rollCalls.Ring() // for a call that came as it was ending
				})
			}
		}
	}
	return ctx.Err()
}

// answer returns when the node's foothold keeps nothing back.
func (c *Container) answer(ctx context.Context) {
	<-c.footing.called
	for delay := retryDelay; ctx.Err() == nil && !wait.Closed(c.removed); delay = min(2*delay, reviewEvery) {
		settled, err := c.renewFoothold(ctx)
		if err != nil {
			c.cfg.Log.Debug("cannot say yet what this node needs of the past", "container", c.id, "cause", err)
		} else if settled {
			return
		}
		_ = wait.ForOr(ctx, delay, c.footing.called)
	}
}

// renewFoothold logs one if it has been asked for, or if the last keeps more than it must.
func (c *Container) renewFoothold(ctx context.Context) (settled bool, _ error) {
	if err := c.footing.turn.wait(ctx); err != nil {
		return false, err
	}
	defer c.footing.turn.pass()
	var r meta.Register
	logged, err := committed(c, func(t meta.Tree) (_ meta.Foothold, err error) {
		if r, err = t.Register(); err != nil {
			return meta.Foothold{}, err
		}
		return t.Foothold(c.cfg.Self)
	})
	if logged.Forte.Generation != c.view.generation.Load() || !slices.Equal(logged.Only, c.only()) {
		logged.Answers = 0 // a failover has voided it, or another choice of containers
	}
	settles := func(f meta.Foothold) bool { return min(f.Answers, f.Forte.Index) >= r.Called && len(f.Kept) == 0 }
	if err != nil || settles(logged) {
		return err == nil, err
	}
	f, err := c.foothold(ctx, r.Called, r.Called)
	if err != nil {
		return false, err
	}
	freed := slices.ContainsFunc(logged.Kept, func(k meta.Kept) bool {
		_, still := slices.BinarySearchFunc(f.Kept, k, compareKept)
		return !still
	})
	if logged.Answers >= r.Called && !freed && (logged.Forte.Index >= r.Called || f.Forte == logged.Forte) {
		return false, nil
	}
	return settles(f), c.logFoothold(ctx, f)
}

func (c *Container) logFoothold(ctx context.Context, f meta.Foothold) error {
	return c.notify(ctx, &f, f.Forte.Generation, func(t meta.Tree) (bool, error) {
		now, err := t.Foothold(c.cfg.Self)
		return now.Answers == f.Answers && now.Forte == f.Forte && slices.Equal(now.Kept, f.Kept) && slices.Equal(now.Only, f.Only), err
	})
}

// foothold finds out what the node needs. An op that is issued after it has looked builds
// on what it saw then, or on an open file. It waits for earlier ones to commit, and a
// little for the view to show an index.
func (c *Container) foothold(ctx context.Context, called, index uint64) (f meta.Foothold, err error) {
	if err := c.outlast(ctx); err != nil { // so that what they have deleted can go
		return f, err
	}
	f = meta.Foothold{Node: c.cfg.Self, Answers: called, Only: c.only()}
	shown := c.shownSince(ctx, index)
	state, at, release := c.holdState()
	f.Kept, err = c.kept(state)
	release()
	if err = cmp.Or(err, c.v.outlastBorrowers(ctx), c.outlast(ctx)); err != nil {
		return f, err
	}
	if orphans, _, err := c.log.Orphans(1); err != nil || len(orphans) > 0 || c.v.mending() {
		return f, cmp.Or(err, errOrphans)
	}
	f.Forte, err = c.pool.Foothold(slices.MinFunc([]meta.Forte{shown, at}, meta.Forte.Compare))
	if err == nil && f.Forte.Generation != at.Generation {
		f.Forte = meta.Forte{Generation: at.Generation}
	}
	return f, err
}

// mending reports whether a failover has left any container something to do. The files that
// its orphans and repairs bring back may have their last records in another.
func (v *Volume) mending() bool {
	for _, c := range v.roster.all() {
		if c.orphans.due.Load() && !wait.Closed(c.removed) {
			return true
		}
	}
	return false
}

// holdState returns the committed state and its position.
func (c *Container) holdState() (_ meta.Tree, _ meta.Forte, release func()) {
	c.order.Lock()
	defer c.order.Unlock()
	state, release := c.replica.Hold()
	return state, meta.Forte{Generation: c.view.base, Index: c.view.index.Load()}, release
}

// shownSince returns the position of the state under the view, which has as a rule
// reached an index.
func (c *Container) shownSince(ctx context.Context, index uint64) (shown meta.Forte) {
	for waited := time.Duration(0); ; waited += viewPoll {
		c.view.mu.RLock()
		if shown = (meta.Forte{Generation: c.view.base, Index: c.view.index.Load()}); c.view.tentative != nil {
			shown, _ = c.pool.Shown()
		}
		c.view.mu.RUnlock()
		if shown.Index >= index || waited >= viewPatience || ctx.Err() != nil {
			return shown
		}
		c.pool.Renew()
		_ = wait.For(ctx, viewPoll)
	}
}

// outlast is drain for the background: it has no timeout, and cuts nobody off.
func (c *Container) outlast(ctx context.Context) error {
	c.order.Lock()
	last := c.outbox.last()
	c.order.Unlock()
	awaited := []<-chan struct{}{c.logOpened}
	if last != nil {
		awaited = append(awaited, last.done)
	}
	for _, done := range awaited {
		select {
		case <-done:
		case <-c.removed:
			return meta.ErrNotFound
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	seq, _ := c.pool.Last()
	if !c.pool.Holds(seq) {
		return nil
	}
	return c.pool.Wait(ctx, seq)
}

// outlastBorrowers waits for the ops, in any container, that may have blobs of other files.
// Those need not be on this node, so only their files keep them.
func (v *Volume) outlastBorrowers(ctx context.Context) error {
	for _, f := range v.files.dirty() {
		if s := f.summary.Load(); s != nil && s.borrows {
			return errBorrows
		}
	}
	for _, c := range v.roster.all() {
		if c.pool.Status().Own > 0 || slices.ContainsFunc(c.outbox.pending(), func(t *ticket) bool { return t.blobsSynced }) {
			if err := c.outlast(ctx); err != nil && !wait.Closed(c.removed) {
				return err
			}
		}
	}
	return nil
}

// only returns meta.Foothold.Only.
func (c *Container) only() []ident.Container {
	if c.id != ident.Top || !c.cfg.FollowsSome {
		return nil
	}
	return slices.Concat(slices.Sorted(maps.Keys(c.v.roster.all())), c.v.Waiting())
}
