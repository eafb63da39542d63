package packs

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

const (
	fillStreams = 3
	// What has been filled in is logged after so much.
	fillBatchBytes = 64 << 20
	fillBatchPacks = 256
	// maxFillPause is for a bucket that answers and cannot be filled in, as when it is full.
	// Each try downloads some packs.
	maxFillPause = time.Hour
)

// setback is how filling in a bucket has been failing. Only tend uses it.
type setback struct {
	err   error
	pause time.Duration
	until time.Time
}

func (b *setback) note(err error) {
	b.err, b.pause = err, min(max(2*b.pause, tendDelay), maxFillPause)
	b.until = time.Now().Add(b.pause)
}

// fill gives the buckets that are in reach what the catalogue says they lack. Several nodes
// may do so at once, which at worst does the work twice.
func (s *Store) fill(ctx context.Context) error {
	h, err := s.head()
	if err != nil {
		return err
	}
	var bare, resting places
	var setbacks error
	for place, t := range s.sites {
		if h.lacking[place].Packs > 0 {
			bare |= only(place)
		}
		if time.Now().Before(t.setback.until) {
			resting, setbacks = resting|only(place), errors.Join(setbacks, t.setback.err)
		}
	}
	if bare == 0 && (h.uncoded == 0 || resting != 0) {
		return setbacks
	}
	if up, _, errs := s.probe(ctx, bare&^resting); up == 0 && bare != 0 {
		return errors.Join(append(errs, setbacks)...)
	}
	if err := s.catchUp(ctx); err != nil {
		return err
	}
	f := filling{s: s}
	f.up, f.lives, f.failures = s.probe(ctx, s.all())
	f.open = f.up &^ resting
	due, err := s.packsThat(f.isDue)
	if err != nil {
		return err
	}
	first := rand.IntN(len(due) + 1) // so that two nodes do not keep step
	for due = slices.Concat(due[first:], due[:first]); len(due) > 0; {
		n := 0
		for bytes := int64(0); n < min(len(due), fillBatchPacks) && bytes < fillBatchBytes; n++ {
			bytes += due[n].bytes
		}
		if err := f.batch(ctx, due[:n]); err != nil {
			return err
		}
		due = due[n:]
	}
	return errors.Join(append(f.failures, f.unread, setbacks)...)
}

// filling is one round of fill.
type filling struct {
	s     *Store
	up    places
	lives lives

	mu       sync.Mutex // guards the sites' setbacks too
	open     places     // are up, and have had no setback
	failures []error    // by place
	unread   error
	findings []finding
}

// isDue leaves stand-ins as they are until all the shards can be made at once.
func (f *filling) isDue(p pack) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return p.yieldedBy(f.up) && (p.bare()&f.open != 0 || p.lacking() != 0 && p.lacking()&^f.open == 0)
}

func (f *filling) batch(ctx context.Context, packs []pack) error {
	var fills errgroup.Group
	fills.SetLimit(fillStreams)
	for _, p := range packs {
		fills.Go(func() error { return f.pack(ctx, p.id) })
	}
	if err := fills.Wait(); err != nil || len(f.findings) == 0 {
		return err
	}
	findings := f.findings
	f.findings = nil
	if err := f.s.commit(ctx, &report{f.lives, findings}); err != nil {
		return err
	}
	for _, p := range packs {
		if p.owed() == shard && p.held[whole] != 0 {
			fills.Go(func() error { return f.dismiss(ctx, p) })
		}
	}
	return fills.Wait()
}

// dismiss deletes the stand-ins that a pack had, if they have served. A collection gets those that it misses.
func (f *filling) dismiss(ctx context.Context, was pack) error {
	var served bool
	err := f.s.read(func(c *catalogue) { served = c.isStray(was.id, whole) })
	if served && err == nil {
		f.s.onEach(was.held[whole], func(t *site) error { return t.Delete(ctx, was.id.name(whole)) })
	}
	return err
}

func (f *filling) pack(ctx context.Context, id packID) error {
	p, found, err := f.s.packOf(id)
	if err != nil || !found || !f.isDue(p) {
		return err
	}
	var data []byte
	err = f.s.readRange(ctx, p, bucket.Range{Length: p.bytes}, func(read []byte) bool {
		data = read
		return p.verify(read) == nil
	})
	f.mu.Lock()
	to := p.lacking() & f.open
	if errors.Is(err, ErrLost) { // which is no reason to give up on the other packs
		f.unread, to = err, 0
		f.s.doubts.add(id)
	}
	f.mu.Unlock()
	took, errs := places(0), slices.Repeat([]error{err}, len(f.s.sites))
	if err == nil {
		took, errs = f.s.restore(ctx, p, data, to)
	}
	f.note(p, to, took, errs)
	return ctx.Err()
}

// note takes the outcome for the buckets that were to have a pack. The round ends for those that failed.
func (f *filling) note(p pack, to, took places, errs []error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for place := range (to & f.open).each() {
		if t := f.s.sites[place]; took.has(place) {
			t.setback = setback{}
		} else {
			t.setback.note(errs[place])
			f.open, f.failures[place] = f.open&^only(place), errs[place]
		}
	}
	if took != 0 {
		done := finding{id: p.id}
		done.has[p.owed()] = took
		f.findings = append(f.findings, done)
	}
}

// restore puts what some buckets owe of a pack's bytes, and returns those that took it.
func (s *Store) restore(ctx context.Context, p pack, data []byte, to places) (took places, errs []error) {
	objects := p.objects(data, p.owed())
	errs = s.onEach(to, func(t *site) error {
		err := allow(ctx, s.config.Upload, p.objectBytes(p.owed()))
		if err == nil {
			_, err = t.put(ctx, p.id.name(p.owed()), objects[t.place])
		}
		return err
	})
	return to.without(errs), errs
}
