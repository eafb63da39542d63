package volume

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// publishEvery is how long edits to a file that stays open stay private.
	publishEvery = 30 * time.Second
	tendEvery    = time.Second
)

// dueFiles returns the dirty files that are due, by the container that each was last
// seen in. One that moves afterwards is thus still somebody's to publish.
func (v *Volume) dueFiles(due func(*file) bool) map[*Container][]*file {
	files := map[*Container][]*file{}
	for _, f := range v.files.dirty() {
		if c := f.home(); due(f) {
			files[c] = append(files[c], f)
		}
	}
	return files
}

// settler waits for a container's ops.
type settler func(*Container, context.Context) error

// publishAll calls settle for a file that has gone to another container meanwhile.
func (c *Container) publishAll(ctx context.Context, files []*file, settle settler) (err error) {
	for _, f := range files {
		failed := c.v.publishNamed(ctx, f)
		if in := f.home(); in != c && failed == nil {
			failed = settle(in, ctx) // the caller will see only to this one
		}
		err = cmp.Or(err, failed)
	}
	return err
}

// tend publishes files that stay open and those whose close failed, and frees the
// locks that a close could not. No container waits for another.
func (v *Volume) tend(ctx context.Context) error {
	var tending sync.WaitGroup
	defer tending.Wait()
	for wait.For(ctx, tendEvery) == nil {
		untended := map[*Container][]*file{}
		for _, f := range v.files.filter(func(*file) bool { return true }) {
			if c := f.in.Load(); f.overdue() || f.lockers.find(isClosedLocker) != nil {
				untended[c] = append(untended[c], f)
			}
		}
		for c, files := range untended {
			if c.tending.Swap(true) {
				continue
			}
			tending.Go(func() {
				defer c.tending.Store(false)
				// Whatever fails is still there next time, and close and sync report it.
				for _, f := range files {
					if f.overdue() {
						_ = v.publishNamed(ctx, f)
					}
					_ = v.unlockAll(ctx, f, isClosedLocker)
				}
			})
		}
	}
	return ctx.Err()
}

func (f *file) overdue() bool {
	s := f.summary.Load()
	return s != nil && f.ripe() && (f.writers.Load() == 0 || time.Since(s.begun) >= publishEvery)
}

// Drain waits for all the ops that this node has issued so far to commit.
func (v *Volume) Drain(ctx context.Context) error {
	return v.each(func(c *Container) error { return c.drain(ctx) })
}

// SyncDir is fsync(2) of a directory, and so of its whole container.
func (v *Volume) SyncDir(ctx context.Context, dir meta.Ino) error {
	if c := v.find(dir.Container()); c != nil {
		return c.persist(ctx)
	}
	return nil
}

// flush publishes the files that are due, and then finishes in each container. Some
// files may last have been seen in a container that is gone.
func (v *Volume) flush(ctx context.Context, due func(*file) bool, settle, finish settler) error {
	var strayErr error
	files := v.dueFiles(due)
	for c := range files {
		if wait.Closed(c.removed) {
			strayErr = cmp.Or(strayErr, c.publishAll(ctx, files[c], settle))
		}
	}
	return cmp.Or(v.each(func(c *Container) error { return cmp.Or(c.publishAll(ctx, files[c], settle), finish(c, ctx)) }), strayErr)
}

// Sync publishes the open files that may be, and returns when all accepted work has
// committed. It reports, once, accepted work that did not or was rescued and, on a
// strong mount, work that forked.
func (v *Volume) Sync(ctx context.Context) error {
	rescues := v.rescues.Load()
	err := v.flush(ctx, (*file).ripe, (*Container).drain, (*Container).drain)
	if err == nil {
		err = v.awaitRescues(ctx)
	}
	if err == nil && v.rescues.Load() != rescues {
		err = v.Drain(ctx)
	}
	return cmp.Or(errors.Join(err, v.unreported.lost.take()), v.unreported.forked.take())
}

// Stop is for a node whose files will not be closed any more. It commits what it
// has accepted, half-done rewrites as conflict copies, and gives up its leases and
// locks. An eventual mount does not wait for a quorum that is out of reach.
func (v *Volume) Stop(ctx context.Context) error {
	for _, f := range v.files.dirty() {
		f.abandoned.Store(!f.ripe())
	}
	err := v.flush(ctx, func(*file) bool { return true }, (*Container).persist, (*Container).stop)
	if err == nil {
		v.takeLeave(ctx)
	}
	return cmp.Or(err, v.unreported.lost.take())
}

// Refresh returns once View holds all that the mount would show along a path, and
// everything that has returned on this node in the containers of that path.
func (v *Volume) Refresh(ctx context.Context, path string) error {
	a, err := v.Stat(ctx, meta.Root)
	passed := []meta.Ino{meta.Root}
	for name := range strings.SplitSeq(path, "/") {
		if err != nil || !a.IsDir() || name == "" {
			continue
		}
		if a, err = v.Lookup(ctx, a.Ino, name); err == nil && a.Ino.IsTop() {
			passed = append(passed, a.Ino)
			a, err = v.Stat(ctx, a.Ino)
		}
	}
	if _, refused := errors.AsType[meta.Refusal](err); err != nil && !refused {
		return err
	}
	for _, top := range passed {
		if err := v.SyncDir(ctx, top); err != nil {
			return err
		}
	}
	return nil
}

// CatchUp returns once the forest holds all that had committed in a container, and
// all that this node had accepted for it.
func (v *Volume) CatchUp(ctx context.Context, id ident.Container) error {
	c, err := v.awaitContainer(ctx, id, v.cfg.Timeout)
	if err == nil {
		err = c.drain(ctx)
	}
	if err != nil {
		return err
	}
	return c.catchUp(ctx)
}

func (c *Container) catchUp(ctx context.Context) error {
	if err := c.ready(ctx); err != nil {
		return err
	}
	return c.barrier(ctx)
}

// Finalize brings every container's logical time up to that of the latest, and to a
// stamp, so that the history is final that far. The horizon is good beside an error.
func (v *Volume) Finalize(ctx context.Context, through meta.Stamp) (meta.Horizon, error) {
	drainErr := v.Drain(ctx)
	h, err := v.cfg.Forest.Horizon()
	through = through.Max(h.Latest)
	reached := func(t meta.Tree) (bool, error) {
		now, stampErr := t.Stamp()
		in, err := t.Info()
		return in.Sealed || now.Compare(through) >= 0, errors.Join(stampErr, err)
	}
	for err == nil && h.Final.Compare(through) < 0 {
		behind := h.Behind
		if h.Latest.Compare(through) < 0 {
			behind = append(behind, ident.Top) // and then the others are behind that
		}
		for _, id := range behind {
			if _, err := v.container(ctx, id); err != nil {
				return h, err
			}
		}
		raiseErr := v.each(func(c *Container) error {
			if !slices.Contains(behind, c.id) {
				return nil
			}
			return c.insist(ctx, meta.Command{Stamp: through}, reached)
		})
		h, err = v.cfg.Forest.Horizon()
		err = cmp.Or(err, raiseErr)
	}
	return h, cmp.Or(err, drainErr)
}
