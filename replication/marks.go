package replication

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
)

// A Pinned mark does not say who needs the blob, so marks are only ever added,
// or all rebuilt. That happens on Unpin, and when they have grown by half of
// what they were plus a quarter of the cache, since old versions keep theirs.

const (
	minSpareBytes = 1 << 20
	tendInterval  = 250 * time.Millisecond
)

// addMarks runs work with a gatherer of Pinned blobs, and again from the start
// if a rebuild interrupts it. It calls succeeded before any rebuild can follow.
func (s *Service) addMarks(ctx context.Context, shared chan struct{}, work func(*gatherer) error, succeeded func()) error {
	for {
		interrupted, err := s.addMarksOnce(ctx, shared, work, succeeded)
		if !interrupted || ctx.Err() != nil || s.life.Err() != nil {
			return err
		}
	}
}

func (s *Service) addMarksOnce(ctx context.Context, shared chan struct{}, work func(*gatherer) error, succeeded func()) (interrupted bool, err error) {
	s.pins.marking.RLock()
	defer s.pins.marking.RUnlock()
	s.pins.mu.Lock()
	era := s.pins.era
	s.pins.mu.Unlock()
	if era.Err() != nil { // a rebuild is about to take the lock
		return true, cmp.Or(s.life.Err(), ctx.Err())
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(era, cancel)()
	g := s.gather(ctx, blobstore.Pinned, shared)
	_ = g.note(work(g))
	if err = g.wait(); err == nil {
		succeeded()
	}
	return err != nil && era.Err() != nil, err
}

// fill fetches and marks everything under a pin.
func (s *Service) fill(ctx context.Context, p *pin, progress func(doneBytes int64)) error {
	ps := &s.pins
	before := s.store.Usage().PinnedBytes
	err := s.addMarks(ctx, nil, func(g *gatherer) error {
		ps.mu.Lock()
		roots, err := s.locatePins()
		ps.mu.Unlock()
		if _, pinned := roots[p]; !pinned {
			return cmp.Or(err, errUnpinned)
		}
		var doneBytes int64
		g.landed = func(bytes int64) {
			doneBytes += bytes
			progress(doneBytes)
		}
		for i := 0; i < len(roots[p]) && err == nil; i++ {
			r := roots[p][i]
			err = g.note(s.walk(g.ctx, r.in, r.ino, func(f file) error { return g.recipe(f.in, f.recipe, chunk.Recipe{}) }))
		}
		return err
	}, func() {})
	if err != nil && !errors.Is(err, ErrLost) { // what is lost will not come by trying again
		return err
	}
	if err := s.store.Sync(); err != nil {
		return err
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p.filled = true
	ps.baselineBytes += max(s.store.Usage().PinnedBytes-before, 0)
	return cmp.Or(s.savePins(), err)
}

// rebuildMarks leaves a Pinned mark on just the blobs that the pins need now.
// It uses no network. The marks are stale, on disk too, from before the first
// is removed until the last is back, and nothing is evicted while they are.
func (s *Service) rebuildMarks() error {
	ps := &s.pins
	s.evicting.Lock()
	defer s.evicting.Unlock()
	defer s.trimSoon()
	ps.mu.Lock()
	ps.endEra()
	ps.mu.Unlock()
	ps.marking.Lock()
	defer ps.marking.Unlock()
	clear(ps.kept)

	ps.mu.Lock()
	ps.era, ps.endEra = context.WithCancel(s.life)
	ps.stale = true
	err := s.savePins()
	ps.mu.Unlock()
	if err != nil || !s.every((*Container).replicaIsCurrent) {
		return err // tendPins will come back to it
	}
	roots, err := s.pinRoots()
	if err != nil {
		return err
	}
	whole, err := s.markOnly(roots)
	if err != nil {
		return err
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, p := range ps.list {
		p.filled = p.filled && whole
	}
	ps.stale, ps.baselineBytes = false, s.store.Usage().PinnedBytes
	return s.savePins()
}

// markOnly moves the marks, durably, and reports whether it found every blob.
func (s *Service) markOnly(roots []root) (whole bool, err error) {
	whole, err = true, s.store.UnmarkAll(blobstore.Pinned)
	for i := 0; i < len(roots) && err == nil; i++ {
		err = s.walk(s.life, roots[i].in, roots[i].ino, func(f file) error {
			err := f.recipe.Blobs(s.life, localGetter{s.store}, chunk.Recipe{}, func(blob chunk.Hash, _ int64) error {
				found, err := s.store.Mark(blob, blobstore.Pinned)
				whole = whole && found
				return err
			})
			if absent(err) || errors.Is(err, codec.ErrMalformed) {
				whole, err = false, nil
			}
			return err
		})
		if errors.Is(err, errBehind) {
			whole, err = false, nil
		}
	}
	if err != nil {
		return false, err
	}
	return whole, s.store.Sync()
}

// tendPins does for the pins what no caller is waiting for.
func (s *Service) tendPins() {
	var delay backoff
	for wait := tendInterval; pause(s.life, wait) == nil; {
		err := s.tendPinsOnce()
		if err == nil {
			wait, delay = tendInterval, backoff{}
			continue
		}
		if delay == (backoff{}) && s.life.Err() == nil {
			s.config.Log.Warn("cannot bring pinned content here; still trying", "error", err)
		}
		wait = delay.next(maxRetryPause)
	}
}

func (s *Service) tendPinsOnce() (err error) {
	ps := &s.pins
	ps.mu.Lock()
	if ps.unsaved {
		err = s.savePins()
	}
	spareBytes := s.store.Usage().PinnedBytes - ps.baselineBytes
	rebuild := ps.stale || spareBytes > ps.baselineBytes/2+max(s.config.CacheBytes/4, minSpareBytes) &&
		!slices.ContainsFunc(ps.list, func(p *pin) bool { return p.fillers > 0 })
	unfilled := slices.DeleteFunc(slices.Clone(ps.list), func(p *pin) bool { return p.filled || p.fillers > 0 })
	ps.mu.Unlock()
	if !rebuild && len(unfilled) == 0 || !s.every((*Container).replicaIsCurrent) {
		return err
	}
	if rebuild {
		err = errors.Join(err, s.rebuildMarks())
	}
	for _, p := range unfilled {
		if failure := s.fill(s.life, p, func(int64) {}); !errors.Is(failure, errUnpinned) {
			err = errors.Join(err, failure)
		}
	}
	return err
}
