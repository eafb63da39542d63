package volume

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// roster is the containers that a volume has.
type roster struct {
	// current is replaced and never changed, since every call reads it.
	current atomic.Pointer[roll]

	mu sync.Mutex // held to replace it
	// unclaimed have an outbox from an earlier run, and have not been attached.
	unclaimed map[ident.Container]bool
	// pooled is the same for ops in a pool.
	pooled map[ident.Container]bool
}

type roll struct {
	containers map[ident.Container]*Container
	removed    func(ident.Container) bool
	outdated   chan struct{}
}

func outboxOf(outboxes disk.FS, id ident.Container) disk.FS {
	return disk.Sub(outboxes, strconv.FormatUint(uint64(id), 10))
}

func (r *roster) init(outboxes disk.FS, pools *pool.Set) error {
	r.current.Store(&roll{map[ident.Container]*Container{}, func(ident.Container) bool { return false }, make(chan struct{})})
	r.unclaimed, r.pooled = map[ident.Container]bool{}, map[ident.Container]bool{}
	occupied, poolErr := pools.Occupied()
	for _, id := range occupied {
		r.pooled[id] = true
	}
	names, err := outboxes.List(".")
	for _, name := range names {
		if id, err := strconv.ParseUint(name, 10, 64); err == nil {
			r.unclaimed[ident.Container(id)] = true
		}
	}
	return errors.Join(err, poolErr)
}

// removals reports whether some container has been removed, and still has to be dealt with.
func (r *roster) removals() (outdated <-chan struct{}, pending bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := r.current.Load()
	for id, c := range now.containers {
		pending = pending || wait.Closed(c.removed) || now.removed(id)
	}
	for id := range r.pooled {
		pending = pending || now.removed(id)
	}
	return now.outdated, pending
}

func (r *roster) all() map[ident.Container]*Container { return r.current.Load().containers }

// revise needs mu held.
func (r *roster) revise(change func(*roll)) {
	last := r.current.Load()
	next := &roll{maps.Clone(last.containers), last.removed, make(chan struct{})}
	change(next)
	r.current.Store(next)
	close(last.outdated)
}

// Waiting returns the containers that may have ops from an earlier run, and have not been
// attached. They must be, whatever the node has chosen to follow.
func (v *Volume) Waiting() []ident.Container {
	v.roster.mu.Lock()
	defer v.roster.mu.Unlock()
	all := maps.Clone(v.roster.pooled)
	for id := range v.roster.unclaimed {
		if mayHaveOps(outboxOf(v.cfg.Disk, id)) {
			all[id] = true
		}
	}
	return slices.Sorted(maps.Keys(all))
}

// Attach opens a container and recovers its outbox, unless it has done so. The
// container's log must hand it every command, and leave it a state at the start.
func (v *Volume) Attach(id ident.Container) (*Container, error) {
	v.roster.mu.Lock()
	defer v.roster.mu.Unlock()
	return v.attach(id)
}

// attach needs the roster locked.
func (v *Volume) attach(id ident.Container) (*Container, error) {
	if c := v.find(id); c != nil {
		return c, nil
	}
	c, err := v.newContainer(id)
	if err != nil {
		return nil, err
	}
	delete(v.roster.unclaimed, id)
	delete(v.roster.pooled, id)
	v.roster.revise(func(r *roll) { r.containers[id] = c })
	return c, nil
}

// SetEpoch tells the volume of the newest epoch, and which containers that has removed.
func (v *Volume) SetEpoch(number uint64, removed func(ident.Container) bool) {
	v.clock.Observe(meta.Stamp{Epoch: number})
	v.roster.mu.Lock()
	defer v.roster.mu.Unlock()
	v.roster.revise(func(r *roll) { r.removed = removed })
}

// find returns a container, or nil.
func (v *Volume) find(id ident.Container) *Container { return v.roster.all()[id] }

func (v *Volume) isRemoved(id ident.Container) bool { return v.roster.current.Load().removed(id) }

// container is find that waits: a log can name a container before the epoch that
// makes it has reached this node.
func (v *Volume) container(ctx context.Context, id ident.Container) (*Container, error) {
	if c := v.find(id); c != nil {
		return c, nil
	}
	c, err := v.awaitContainer(ctx, id, v.patienceFor(id))
	if errors.Is(err, ErrTimeout) && v.cfg.Eventual {
		err = ErrNotArrived
	}
	return c, err
}

func (v *Volume) awaitContainer(ctx context.Context, id ident.Container, patience time.Duration) (*Container, error) {
	if id > ident.LastContainer {
		return nil, ErrReadOnly // only a frozen number leads there, and reads of those do not come here
	}
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	for {
		r := v.roster.current.Load()
		if c := r.containers[id]; c != nil {
			return c, nil
		} else if r.removed(id) {
			return nil, meta.ErrNotFound
		} else if !v.cfg.Follows(id) {
			return nil, ErrNotFollowed
		}
		select {
		case <-r.outdated:
		case <-timeout.C:
			return nil, ErrTimeout
		case <-v.stopped:
			return nil, ErrStopped
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// started is container for a caller that needs a whole view.
func (v *Volume) started(ctx context.Context, id ident.Container) (*Container, error) {
	c, err := v.find(id), error(nil)
	if c == nil {
		c, err = v.awaitContainer(ctx, id, v.cfg.Timeout)
	}
	if err == nil {
		err = c.ready(ctx)
	}
	return c, err
}

// each runs a function on all containers side by side, so that none waits for
// another's quorum. It returns the error of the lowest one that has any.
func (v *Volume) each(do func(*Container) error) (first error) {
	var all sync.WaitGroup
	var mu sync.Mutex
	var failed ident.Container
	for id, c := range v.roster.all() {
		all.Go(func() {
			if err := do(c); err != nil && !wait.Closed(c.removed) {
				mu.Lock()
				defer mu.Unlock()
				if first == nil || id < failed {
					first, failed = err, id
				}
			}
		})
	}
	all.Wait()
	return first
}

// runContainers runs each container as it is attached.
func (v *Volume) runContainers(ctx context.Context, g *errgroup.Group, logs func(ident.Container) Log) error {
	for _, c := range v.roster.all() { // before any of them says that it needs no blobs
		if err := c.outbox.reclaim(ctx); err != nil {
			return err
		}
	}
	for {
		r := v.roster.current.Load()
		for _, c := range r.containers {
			if c.life == nil {
				c.life = ctx
				g.Go(func() error { return c.run(g, logs) })
			}
		}
		if err := v.dropUnclaimed(r.removed); err != nil {
			return err
		}
		select {
		case <-r.outdated:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// dropUnclaimed erases the outboxes of containers that were removed while this node
// was down. A Seal waits for every node that may have ops which were acknowledged
// there. It does not for a pool, so such a container is attached, to be rescued.
func (v *Volume) dropUnclaimed(removed func(ident.Container) bool) (err error) {
	v.roster.mu.Lock()
	defer v.roster.mu.Unlock()
	for id := range v.roster.pooled {
		if removed(id) {
			if _, err := v.attach(id); err != nil {
				return err
			}
		}
	}
	for id := range v.roster.unclaimed {
		if removed(id) {
			v.cfg.Log.Info("erasing the outbox of a container that has been removed", "container", id)
			delete(v.roster.unclaimed, id)
			err = errors.Join(err, v.cfg.Detach(id), eraseJournal(outboxOf(v.cfg.Disk, id)))
		}
	}
	return err
}
