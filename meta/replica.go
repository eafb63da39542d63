package meta

import (
	"sync"

	"github.com/fluidfs/fluidfs/internal/kv"
)

// Replica shares a node's copy of the committed state among its readers.
type Replica struct {
	mu      sync.RWMutex
	state   *kv.Shared // nil before the first Advance and after Close
	changed chan struct{}
}

// NewReplica returns a replica that is empty until it is first advanced.
func NewReplica() *Replica { return &Replica{changed: make(chan struct{})} }

// Read runs a function on the current state. Commits wait for it, so it must be brief.
func (r *Replica) Read(read func(Tree) error) error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if r.state == nil {
		return read(Tree{kv.NewOverlay(nil)})
	}
	return read(Tree{r.state})
}

// Hold returns the current state for a long read, which holds up no commit. The caller
// must release it before the store is closed.
func (r *Replica) Hold() (_ Tree, release func()) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if r.state == nil {
		return Tree{kv.NewOverlay(nil)}, func() {}
	}
	held := r.state.Hold()
	return Tree{held}, held.Release
}

// Changed returns a channel that the next Advance closes.
func (r *Replica) Changed() <-chan struct{} {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.changed
}

// Advance takes over a newer state, and releases the last one.
func (r *Replica) Advance(state kv.Snapshot) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.state != nil {
		r.state.Release()
	}
	close(r.changed)
	if r.state, r.changed = nil, make(chan struct{}); state != nil {
		r.state = kv.Share(state)
	}
}

// Close releases the state.
func (r *Replica) Close() { r.Advance(nil) }
