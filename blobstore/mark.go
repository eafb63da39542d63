package blobstore

import (
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
)

// Mark adds to a blob's reasons, unless it is absent or known to be damaged.
// Like every change of reasons, it survives a crash only after Sync.
func (s *Store) Mark(h chunk.Hash, why Reason) (found bool, err error) {
	err = s.keep(h, func(e entry) error {
		if found = s.usable(e); found {
			s.setReasons(h, e, e.why|why)
		}
		return nil
	})
	return found, err
}

// Unmark takes reasons from a blob, if it has them. A power loss may give them
// back, even after Sync: to keep a blob for too long is not worth a disk write.
func (s *Store) Unmark(h chunk.Hash, why Reason) error {
	return s.update(h, func(e entry) error {
		s.setReasons(h, e, e.why&^why)
		return nil
	})
}

// UnmarkAll takes reasons from every blob, as Unmark does.
func (s *Store) UnmarkAll(why Reason) error {
	if !s.anyMarked(why) {
		return nil
	}
	if err := s.Sync(); err != nil { // which puts every entry in the index
		return err
	}
	return s.scanPages([]byte(entryPrefix), func(page []pair) error {
		for _, p := range page {
			var e entry
			err := codec.Decode(p.value, e.fields)
			if err == nil && e.why&why != 0 {
				err = s.Unmark(chunk.Hash(p.key[len(entryPrefix):]), why)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *Store) anyMarked(why Reason) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.packs {
		if p.markedBytes(why) > 0 {
			return true
		}
	}
	return false
}

// setReasons gives a blob just those reasons. The caller holds writeMu.
func (s *Store) setReasons(h chunk.Hash, old entry, why Reason) {
	if why != old.why {
		e := old
		e.why = why
		s.amend(h, old, e)
	}
}

// amend replaces an entry without writing a record. The caller holds writeMu.
func (s *Store) amend(h chunk.Hash, old, e entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.replace(h, old, e)
	if e.why&^old.why != 0 || e.damaged {
		s.waiting.syncIndex = true
	}
}
