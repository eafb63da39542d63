package replication

import (
	"sync"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
)

const maxUnlisted = 8192

// tally keeps up the set of the blobs that a holder has for a container. Blobs join it
// once the log calls for them, not when a writer pushes them. So it is off the write
// path, and has nothing of an op that never commits.
type tally struct {
	store *blobstore.Store
	set   blobstore.Set
	// era is the collection for which the set is known to have been pruned: see prune.go.
	era     atomic.Uint64
	pruning atomic.Bool

	mu       sync.Mutex
	unlisted []chunk.Hash
}

// hold is a gatherer's mark.
func (t *tally) hold(w want) (found bool, err error) {
	if found, err = t.store.Mark(w.blob, blobstore.Held); !found || err != nil {
		return false, err
	}
	t.mu.Lock()
	t.unlisted = append(t.unlisted, w.blob)
	full := len(t.unlisted) >= maxUnlisted
	t.mu.Unlock()
	if full {
		err = t.flush()
	}
	return true, err
}

func (t *tally) pending() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.unlisted) > 0
}

// flush forgets what it fails to list, which comparing with another holder makes good.
func (t *tally) flush() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	blobs := t.unlisted
	if t.unlisted = nil; len(blobs) == 0 {
		return nil
	}
	return t.set.Add(blobs)
}
