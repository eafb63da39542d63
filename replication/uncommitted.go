package replication

import (
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
)

// Work is some content of a node's that has yet to commit.
type Work struct {
	Need
	// Loose are blobs of it that are in no recipe yet.
	Loose []chunk.Hash
}

// Uncommitted visits all of a node's Work, until visit fails. It misses no blob that was
// put before the call, unless that has been given up or its op has committed.
type Uncommitted func(ctx context.Context, visit func(Work) error) error

// blobsOf visits the blobs of some work, less those of a recipe. It uses no network: the
// nodes above new blobs are new too, so they are here.
func (s *Service) blobsOf(ctx context.Context, w Work, less chunk.Recipe, visit func(chunk.Hash) error) error {
	for _, blob := range w.Loose {
		if err := visit(blob); err != nil {
			return err
		}
	}
	unread := func(err error) error {
		if errors.Is(err, blobstore.ErrNotFound) {
			return nil
		}
		return err
	}
	return w.Recipe.Parts(ctx, localGetter{s.store}, less, unread, func(e chunk.Extent) error { return visit(e.Blob) })
}

// NewBlobs visits, in batches, the blobs that uncommitted work brings into its files. Their
// holders may have them already, and had better Spare them: a write of hours would otherwise
// be sent twice, and what a file has borrowed from another that is gone may not be here at all.
func (s *Service) NewBlobs(ctx context.Context, work Uncommitted, visit func([]chunk.Hash) error) error {
	var batch []chunk.Hash
	err := work(ctx, func(w Work) error {
		return s.blobsOf(ctx, w, w.Old, func(blob chunk.Hash) (err error) {
			if batch = append(batch, blob); len(batch) == sparedPerBatch {
				batch, err = nil, visit(batch)
			}
			return err
		})
	})
	if err != nil || len(batch) == 0 {
		return err
	}
	return visit(batch)
}

const sparedPerBatch = 16 << 10

// Spare keeps blobs, in any form, from a collection that has yet to sweep here.
func (s *Service) Spare(number uint64, blobs []chunk.Hash) error {
	if err := s.Learn(number); err != nil {
		return err
	}
	s.collections.mu.Lock()
	open := s.collections.open
	s.collections.mu.Unlock()
	for i := 0; open != nil && i < len(blobs); i++ {
		open.Spare(blobs[i])
	}
	return nil
}
