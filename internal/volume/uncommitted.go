package volume

import (
	"context"
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/replication"
)

// Uncommitted is a replication.Uncommitted. Content leaves a draft only once an op has it,
// and an op leaves its queue only for the log, so looking in that order misses nothing.
func (v *Volume) Uncommitted(ctx context.Context, visit func(replication.Work) error) error {
	for key := range v.hoards.Range {
		if err := visit(replication.Work{Loose: key.(*hoard).list()}); err != nil {
			return err
		}
	}
	for _, f := range v.files.filter(func(*file) bool { return true }) {
		work, err := f.uncommitted(ctx)
		for i := 0; i < len(work) && err == nil; i++ {
			err = visit(work[i])
		}
		if err != nil {
			return err
		}
	}
	for _, c := range v.roster.all() {
		if err := c.queued(func(need replication.Need) error { return visit(replication.Work{Need: need}) }); err != nil {
			return err
		}
	}
	return nil
}

// uncommitted waits for the turn, whose holder may have put blobs that nothing names yet.
func (f *file) uncommitted(ctx context.Context) (work []replication.Work, err error) {
	err = f.turn.do(ctx, func() error {
		if held := f.held.Load(); held != nil {
			work = append(work, replication.Work{Need: replication.Need{Recipe: held.recipe, Old: held.recipe}})
		}
		if d := f.draft; d != nil {
			recipe, loose := d.Stored()
			work = append(work, replication.Work{Need: replication.Need{Recipe: recipe, Old: d.base.recipe}, Loose: loose})
		}
		return nil
	})
	return work, err
}

// queued visits the content of this node's ops in the outbox and in the pool.
func (c *Container) queued(visit func(replication.Need) error) error {
	for _, t := range c.outbox.pending() {
		if need, ok := t.need(); ok {
			if err := visit(need); err != nil {
				return err
			}
		}
	}
	return c.pool.Own(func(e pool.Entry) error {
		if need, ok := e.Need(); ok {
			return visit(need)
		}
		return nil
	})
}

// hoard lists the blobs of a draft that belongs to no file. They may go into several ops
// in turn, if the first is refused for the moment.
type hoard struct {
	mu    sync.Mutex // held through a Put, so that no blob is in the store and not here
	blobs []chunk.Hash
}

func (h *hoard) put(ctx context.Context, c *Container, data []byte) (chunk.Hash, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.blobs == nil {
		h.blobs = []chunk.Hash{}
		c.v.hoards.Store(h, true)
	}
	blob, err := c.blobs.Put(ctx, data)
	if err == nil {
		h.blobs = append(h.blobs, blob)
	}
	return blob, err
}

func (h *hoard) list() []chunk.Hash {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clip(h.blobs)
}

func (h *hoard) release(v *Volume) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.blobs != nil {
		h.blobs = nil
		v.hoards.Delete(h)
	}
}
