package blobstore

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"syscall"

	"github.com/fluidfs/fluidfs/chunk"
)

// Rewriting a pack pays if that gives back at least one part in so many.
const worthwhileShare = 8

// SetCacheBytes changes what the next Trim leaves.
func (s *Store) SetCacheBytes(bytes int64) { s.cacheBytes.Store(bytes) }

// Trim evicts cached blobs until they and the dead records fit the cache. It
// takes whole packs, those used least recently first. A pack that it cannot
// take, as when the disk has no room for what must stay, does not stop it.
func (s *Store) Trim() error {
	s.evictMu.Lock()
	defer s.evictMu.Unlock()
	var failure error
	excessBytes, victims := s.trimPlan()
	for _, victim := range victims {
		if excessBytes <= 0 {
			break
		}
		if err := s.evict(victim.id, false); err != nil {
			failure = cmp.Or(failure, err)
		} else {
			excessBytes -= victim.spareBytes()
		}
	}
	if excessBytes <= 0 && errors.Is(failure, syscall.ENOSPC) {
		return nil
	}
	return failure
}

// trimPlan returns how far the cache is over its size and, if it is, copies of
// the packs in the order in which they should go.
func (s *Store) trimPlan() (excessBytes int64, victims []pack) {
	s.mu.Lock()
	defer s.mu.Unlock()
	excessBytes = -s.cacheBytes.Load()
	for _, p := range s.packs {
		excessBytes += p.spareBytes()
	}
	if excessBytes <= 0 {
		return 0, nil
	}
	var costly []pack
	for _, p := range s.packs {
		if spare := p.spareBytes(); spare > 0 && spare*worthwhileShare >= p.size {
			victims = append(victims, *p)
		} else if spare > 0 {
			costly = append(costly, *p)
		}
	}
	slices.SortFunc(victims, func(a, b pack) int { return cmp.Compare(a.lastUse, b.lastUse) })
	slices.SortFunc(costly, func(a, b pack) int { return cmp.Compare(b.spareBytes(), a.spareBytes()) })
	return excessBytes, append(victims, costly...)
}

// Drop removes those of the blobs that are merely cached, and returns their
// stored size. Their space comes back at once, except from a pack that is not
// worth rewriting for so little, or that the disk has no room to rewrite: there
// it counts against the cache until Trim takes the pack.
func (s *Store) Drop(hs []chunk.Hash) (freedBytes int64, err error) {
	s.evictMu.Lock()
	defer s.evictMu.Unlock()
	touched := map[packID]bool{}
	for _, h := range hs {
		err := s.update(h, func(e entry) error {
			if e.exists() && e.why == 0 {
				s.amend(h, e, entry{})
				freedBytes += e.storedBytes()
				touched[e.pack] = true
			}
			return nil
		})
		if err != nil {
			return freedBytes, err
		}
	}
	// Newest first, or the others' blobs would be copied into a head that goes too.
	for _, id := range slices.Backward(slices.Sorted(maps.Keys(touched))) {
		s.mu.Lock()
		p := s.packs[id]
		worthwhile := p.wastes(worthwhileShare)
		s.mu.Unlock()
		if worthwhile {
			if err := s.evict(id, true); err != nil && !errors.Is(err, syscall.ENOSPC) {
				return freedBytes, err
			}
		}
	}
	return freedBytes, nil
}
