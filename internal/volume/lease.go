package volume

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

const (
	// cacheTerm is how long the kernel may keep an answer given under the lease.
	cacheTerm = 2 * time.Second
	// cacheMargin covers an answer's way to the kernel, where its term begins.
	cacheMargin = 250 * time.Millisecond
)

// lease is this node's right to read and write the container without asking.
// A cluster's founder holds it until a second node joins.
type lease struct {
	held atomic.Bool // as the view has it

	mu          sync.Mutex
	ending      int // calls of Share under way
	cachedUntil time.Time
}

// CacheFor returns how long an answer that was just given may be reused.
func (v *Volume) CacheFor() time.Duration {
	l := &v.lease
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ending > 0 || !l.held.Load() {
		return 0
	}
	l.cachedUntil = time.Now().Add(cacheTerm + cacheMargin)
	return cacheTerm
}

// Share gives up the lease, if this node holds it, so that other nodes may use
// the container. It returns when nothing is cached and the end has committed.
func (v *Volume) Share(ctx context.Context) error {
	if err := v.await(ctx, v.started); err != nil {
		return err
	}
	l := &v.lease
	l.mu.Lock()
	l.ending++
	cachedFor := time.Until(l.cachedUntil)
	l.mu.Unlock()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.ending--
	}()

	if l.held.Load() {
		if err := pause(ctx, cachedFor, nil); err != nil {
			return err
		}
		if err := v.submit(ctx, &meta.EndLease{}); err != nil {
			return err
		}
	}
	return v.Drain(ctx)
}
