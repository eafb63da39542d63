package blobstore

import (
	"github.com/fluidfs/fluidfs/blobstore/merkle"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Set lists the blobs that are held for a container. It is in the index, behind their
// entries, so it names none that a crash or the loss of the index has taken. A member
// that is damaged later stays one, and is Lost.
type Set struct {
	*merkle.Set
	store *Store
}

func setKey(id ident.Container) []byte { return packKey(setPrefix, packID(id)) }

// OpenSet returns a container's set. Only one may be in use at a time.
func (s *Store) OpenSet(id ident.Container) (Set, error) {
	set, err := merkle.Open(s.index, setKey(id))
	return Set{set, s}, err
}

// Add durably adds blobs that have been marked Held.
func (s Set) Add(blobs []chunk.Hash) error {
	if err := s.store.Sync(); err != nil {
		return err
	}
	if err := s.Set.Add(blobs); err != nil {
		return err
	}
	return s.store.index.Sync()
}

// RemoveSet forgets the set of a container that is gone for good. Its blobs stay.
func (s *Store) RemoveSet(id ident.Container) error { return s.deleteAll(setKey(id)) }

func (s *Store) deleteAll(prefix []byte) error {
	return s.scanPages(prefix, func(page []pair) error {
		var b kv.Batch
		for _, p := range page {
			b.Delete(p.key)
		}
		return s.index.Write(&b)
	})
}
