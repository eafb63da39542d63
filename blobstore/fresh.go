package blobstore

import (
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Fresh reports whether the index was made anew and has not been confirmed since. If it
// replaces a lost one, blobs have only the reasons that they were first given, and no
// claims, and nothing tells of the packs that were lost with it.
func (s *Store) Fresh() (bool, error) {
	_, found, err := s.index.Get([]byte(freshKey))
	return found, err
}

// MarkAll adds reasons to every blob, as Mark does.
func (s *Store) MarkAll(why Reason) error {
	if err := s.Sync(); err != nil { // which puts every entry in the index
		return err
	}
	return s.scanPages([]byte(entryPrefix), func(page []pair) error {
		for _, p := range page {
			if _, err := s.Mark(chunk.Hash(p.key[len(entryPrefix):]), why); err != nil {
				return err
			}
		}
		return nil
	})
}

// Confirm says that every blob has the reasons that it needs, and makes those durable.
func (s *Store) Confirm() error {
	if err := s.Sync(); err != nil {
		return err
	}
	var b kv.Batch
	b.Delete([]byte(freshKey))
	if err := s.index.Write(&b); err != nil {
		return err
	}
	return s.index.Sync()
}
