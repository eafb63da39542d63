package replication

import (
	"cmp"
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/meta"
)

// A Pinned mark does not say who needs the blob, so marks are only ever added,
// or all rebuilt. That happens on Unpin, and when they have grown by half of
// what they were plus a quarter of the cache, since old versions keep theirs.

const minSpareBytes = 1 << 20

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
	err := s.fillIn(ctx, s.view, p, progress)
	if s.view != s.config.Forest && (err == nil || outOfReach(err)) {
		if failure := s.fillIn(ctx, s.config.Forest, p, func(int64) {}); err == nil || failure != nil && !errors.Is(failure, ErrLost) {
			err = failure
		}
	}
	ps.mu.Lock()
	p.starved = errors.Is(err, ErrUnreachable)
	ps.mu.Unlock()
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

func (s *Service) fillIn(ctx context.Context, forest *meta.Forest, p *pin, progress func(doneBytes int64)) error {
	return s.addMarks(ctx, nil, func(g *gatherer) error {
		s.pins.mu.Lock()
		roots, err := s.locatePins()
		s.pins.mu.Unlock()
		if _, pinned := roots[p]; !pinned {
			return cmp.Or(err, errUnpinned)
		}
		var doneBytes int64
		g.landed = func(bytes int64) {
			doneBytes += bytes
			progress(doneBytes)
		}
		for _, r := range within(forest, roots[p]) {
			if err := g.note(s.walk(g.ctx, r, func(f file) error { return g.recipe(f.in, f.recipe, chunk.Recipe{}) })); err != nil {
				return err
			}
		}
		return nil
	}, func() {})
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
	if err == nil {
		err = s.store.UnmarkAll(blobstore.Pinned)
	}
	if err != nil {
		return err
	}
	whole, err := s.markRoots(roots)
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

// markRoots durably marks what is here of some roots, and reports whether that is all.
func (s *Service) markRoots(roots []root) (whole bool, err error) {
	whole = true
	for i := 0; i < len(roots) && err == nil; i++ {
		err = s.walk(s.life, roots[i], func(f file) error {
			complete, err := s.markLocal(s.life, Need{Recipe: f.recipe}, func(blob chunk.Hash) (bool, error) {
				return s.store.Mark(blob, blobstore.Pinned)
			})
			if whole = whole && complete; errors.Is(err, codec.ErrMalformed) {
				return nil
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
