package blobstore

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"syscall"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Rewriting a pack pays if that gives back at least one part in so many.
const worthwhileShare = 8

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
	excessBytes = -s.cacheBytes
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
		worthwhile := !p.missing && (p.size-p.storedBytes)*worthwhileShare >= p.size
		s.mu.Unlock()
		if worthwhile {
			if err := s.evict(id, true); err != nil && !errors.Is(err, syscall.ENOSPC) {
				return freedBytes, err
			}
		}
	}
	return freedBytes, nil
}

// evict removes a pack, having copied forward the blobs that must stay and,
// with keepCached, the rest too. The caller holds evictMu.
func (s *Store) evict(id packID, keepCached bool) error {
	s.mu.Lock()
	p := s.packs[id]
	copyBytes := p.keptBytes()
	if keepCached {
		copyBytes = p.storedBytes
	}
	s.mu.Unlock()
	// Unlike a Put this may use the disk's last bytes, since it gives more back.
	if space, err := s.fs.Space(); err != nil {
		return err
	} else if space.FreeBytes < copyBytes {
		return fmt.Errorf("evict pack %s: %w", id.fileName(), syscall.ENOSPC)
	}

	s.writeMu.Lock()
	s.seal(p)
	s.writeMu.Unlock()
	if err := s.Sync(); err != nil { // which lists all of its records in the index
		return err
	}
	err := s.scanPages(packKey(recordPrefix, id), func(page []pair) error {
		for _, record := range page {
			if err := s.moveOut(chunk.Hash(record.value), id, keepCached); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return s.removePack(p)
}

// moveOut sees to it that a blob's entry does not point into a pack.
func (s *Store) moveOut(h chunk.Hash, from packID, keepCached bool) error {
	return s.update(h, func(old entry) error {
		if old.pack != from {
			return nil
		}
		if old.why == 0 && (!keepCached || old.damaged) {
			s.amend(h, old, entry{})
			return nil
		}
		buf := buffers.Get().(*buffer)
		defer buffers.Put(buf)
		record := buf[:old.storedBytes()]
		clear(record) // a short pack leaves the rest unread
		_, err := s.readBlocks(record[recordHeaderBytes:], h, old, 0, len(old.blocks))
		// A damaged blob moves as it is: its good blocks may be the last anywhere.
		e := old
		if e.damaged = errors.Is(err, ErrCorrupt); err != nil && !e.damaged {
			return err
		} else if e.damaged && !old.damaged {
			s.logDamage(old.location, err)
		}
		return s.appendRecord(h, old, e, record)
	})
}

// removePack removes a sealed pack that has no live records. The index forgets
// it last, because Open would take a pack that it does not know for a new one.
func (s *Store) removePack(p *pack) error {
	s.mu.Lock()
	blobs := p.blobs
	s.mu.Unlock()
	if blobs != 0 {
		return fmt.Errorf("the blob index is damaged: it counts %d blobs in pack %s and lists none", blobs, p.id.fileName())
	}
	if err := s.Sync(); err != nil {
		return err
	}
	if err := s.index.Sync(); err != nil {
		return err
	}
	if err := s.fs.Remove(p.id.fileName()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	s.mu.Lock()
	s.retire(p)
	delete(s.packs, p.id)
	s.mu.Unlock()
	if err := s.fs.SyncDir("."); err != nil {
		return err
	}

	if err := s.deleteAll(packKey(recordPrefix, p.id)); err != nil {
		return err
	}
	var b kv.Batch
	b.Delete(packKey(packPrefix, p.id))
	return s.index.Write(&b)
}
