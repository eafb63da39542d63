package packs

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

const (
	fillStreams = 3
	// What has been filled in is logged after so much.
	fillBatchBytes = 64 << 20
	fillBatchPacks = 256
)

// fill gives the buckets that are in reach what the catalogue says they lack. Several nodes
// may do so at once, which at worst does the work twice.
func (s *Store) fill(ctx context.Context) error {
	h, err := s.head()
	var bare places
	for place := range s.sites {
		if h.lacking[place].Packs > 0 {
			bare |= only(place)
		}
	}
	if err != nil || bare == 0 && h.uncoded == 0 {
		return err
	}
	if up, _, errs := s.probe(ctx, bare); up == 0 && bare != 0 {
		return errors.Join(errs...)
	}
	if err := s.catchUp(ctx); err != nil {
		return err
	}
	f := filling{s: s}
	f.up, f.lives, f.failures = s.probe(ctx, s.all())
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
	return errors.Join(append(f.failures, f.unread)...)
}

// filling is one round of fill.
type filling struct {
	s     *Store
	lives lives

	mu       sync.Mutex
	up       places
	failures []error // by place
	unread   error
	findings []finding
}

// isDue leaves stand-ins as they are until all the shards can be made at once.
func (f *filling) isDue(p pack) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return p.spare() >= 0 && (p.bare()&f.up != 0 || p.lacking() != 0 && p.lacking()&^f.up == 0)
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
	to := p.lacking() & f.up
	if err != nil {
		f.unread = err
	}
	f.mu.Unlock()
	if err != nil {
		if errors.Is(err, ErrLost) {
			f.s.doubts.add(id)
		}
		return ctx.Err()
	}
	took, errs := f.s.restore(ctx, p, data, to)
	f.mu.Lock()
	defer f.mu.Unlock()
	for place := range (to &^ took).each() {
		f.up, f.failures[place] = f.up&^only(place), errs[place]
	}
	if took != 0 {
		done := finding{id: id}
		done.has[p.owed()] = took
		f.findings = append(f.findings, done)
	}
	return ctx.Err()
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
