package replication

import (
	"cmp"
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// Every node has all the recipes, so it finds what it owes and lacks without comparing with
// anybody, and never fetches what no recipe needs. Others are asked only how many records
// each blob has to spare: a first pass fetches the blobs that have none, and each later
// pass those that have the fewest.

const (
	// While users are busy, a rebuild has at most paceBytes under way, and rests half the time.
	paceBytes = 8 << 20
	busyFor   = 2 * time.Second
)

var errReassigned = errors.New("what this node owes has changed")

// rebuild is one run of Container.rebuild.
type rebuild struct {
	c    *Container
	duty uint64 // that it began with
	// A pass fetches the blobs that have up to so many records to spare. Of the blobs
	// that it leaves, it notes the fewest and the most.
	level, fewest, most int
	// last says that this pass leaves nothing, and so need not ask.
	last      bool
	owedBytes int64 // its part of the container's count

	g         *gatherer
	inquiry   *inquiry
	batch     batch
	step      time.Time
	stepBytes int64
}

// rebuild durably fetches what this node owes and lacks of the versions after a cursor,
// or of all for the zero cursor. It fails as a gatherer does.
func (c *Container) rebuild(ctx context.Context, after meta.Cursor) error {
	r := &rebuild{c: c}
	r.duty, _ = c.duty()
	defer c.s.triage.leave(r)
	defer func() { r.owe(-r.owedBytes) }()
	for {
		c.s.triage.enter(r)
		// What one pass could not have, the next tries again, so the last speaks for all.
		switch err := r.pass(ctx, after); {
		case errors.Is(err, errReassigned):
			return nil // the follower starts again
		case r.fewest > r.most, err != nil && !outOfReach(err):
			return err
		}
		r.level, r.last = r.fewest, r.fewest == r.most
	}
}

// catchUp is rebuild for the follower, which then goes through the events itself, and
// so meets whatever is out of reach.
func (c *Container) catchUp(ctx context.Context, after meta.Cursor) error {
	err := c.rebuild(ctx, after)
	if c.noteLoss(err); outOfReach(err) {
		return nil
	}
	return err
}

func (r *rebuild) pass(ctx context.Context, after meta.Cursor) error {
	s := r.c.s
	r.g, r.inquiry = r.c.gatherOwed(ctx, s.background), s.inquire(indexed, s.config.Nodes().Core)
	r.fewest, r.most, r.step, r.stepBytes = math.MaxInt, 0, time.Now(), 0
	if r.g.note(r.c.eachNeed(after, func(needs []Need) error { return r.page(ctx, needs) })) == nil {
		_ = r.g.note(r.flush(ctx))
	}
	err := r.g.wait()
	if r.g.missed {
		return cmp.Or(s.store.Sync(), err)
	}
	return err
}

// eachNeed hands over, a page at a time, the versions that rebuild is about.
func (c *Container) eachNeed(after meta.Cursor, visit func([]Need) error) error {
	if after == (meta.Cursor{}) {
		var page []Need
		err := contents(c.s.config.Forest, c.id, func(v meta.Content) (err error) {
			if page = append(page, Need{Recipe: v.Recipe, Old: v.Like}); len(page) == eventsPerPage {
				page, err = nil, visit(page)
			}
			return err
		})
		if err != nil {
			return err
		}
		return visit(page)
	}
	for {
		_, events, err := c.events(after, eventsPerPage)
		if err != nil {
			return err
		}
		needs, err := c.needsOf(events)
		if err == nil {
			err = visit(needs)
		}
		if err != nil || len(events) < eventsPerPage {
			return err
		}
		after = events[len(events)-1].At
	}
}

func (r *rebuild) page(ctx context.Context, needs []Need) error {
	c := r.c
	defer c.scout(ctx, needs)()
	for _, need := range needs {
		err := need.Recipe.Parts(ctx, hastyGetter{c.s, c.id}, need.Old, r.g.note, func(e chunk.Extent) error {
			form, owed := r.g.owes(e.Blob, e.BlobBytes())
			w := want{in: c.id, blob: e.Blob, bytes: e.Length, size: e.BlobBytes(), form: form}
			if owed && !r.g.take(w) && r.batch.add(&sought{want: w}) {
				return r.flush(ctx)
			}
			return r.g.note(ctx.Err())
		})
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (r *rebuild) flush(ctx context.Context) error {
	blobs := r.batch.take()
	if !r.last {
		r.inquiry.find(ctx, blobs)
	}
	for _, b := range blobs {
		if margin := spare(b.found); margin > r.level {
			if r.fewest, r.most = min(r.fewest, margin), max(r.most, margin); r.level == 0 {
				r.owe(b.bytes)
			}
		} else if err := r.fetch(ctx, b.want); err != nil {
			return err
		}
	}
	return nil
}

func (r *rebuild) fetch(ctx context.Context, w want) error {
	s := r.c.s
	if r.stepBytes == 0 {
		if err := s.triage.await(ctx, r); err != nil {
			return err
		}
		if duty, _ := r.c.duty(); duty != r.duty {
			return errReassigned
		}
		r.step = time.Now()
	}
	if r.level > 0 {
		r.owe(-min(w.bytes, r.owedBytes))
	}
	if err := r.g.add(w); err != nil {
		return err
	}
	if r.stepBytes += max(w.size, 1); r.stepBytes < paceBytes {
		return nil
	}
	if r.stepBytes = 0; min(s.lastWrite.age(), s.prefetches.lastMiss.age()) >= busyFor {
		return nil
	}
	_ = r.g.wait() // which the end of the pass will hear again
	return wait.For(ctx, time.Since(r.step))
}

func (r *rebuild) owe(bytes int64) {
	r.owedBytes += bytes
	r.c.repair.owedBytes.Add(bytes)
}

// triage has the rebuilds of all containers give way to those of more endangered blobs.
type triage struct {
	mu      sync.Mutex
	levels  map[*rebuild]int
	changed wait.Signal
}

func (t *triage) enter(r *rebuild) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.levels == nil {
		t.levels = map[*rebuild]int{}
	}
	t.levels[r] = r.level
	t.changed.Raise()
}

func (t *triage) leave(r *rebuild) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.levels, r)
	t.changed.Raise()
}

func (t *triage) await(ctx context.Context, r *rebuild) error {
	for {
		t.mu.Lock()
		changed, lowest := t.changed.Next(), r.level
		for _, level := range t.levels {
			lowest = min(lowest, level)
		}
		t.mu.Unlock()
		if lowest == r.level {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
