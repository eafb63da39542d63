package volume

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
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
		if c := f.in.Load(); due(f) {
			files[c] = append(files[c], f)
		}
	}
	return files
}

func (c *Container) publishAll(ctx context.Context, files []*file) (err error) {
	for _, f := range files {
		failed := c.v.publishNamed(ctx, f)
		if in := f.in.Load(); in != c && failed == nil {
			failed = in.drain(ctx) // the caller will drain only this one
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
	for pause(ctx, tendEvery, nil) == nil {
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

// Drain waits for all the ops that are in the outboxes now.
func (v *Volume) Drain(ctx context.Context) error {
	return v.each(func(c *Container) error { return c.drain(ctx) })
}

// SyncDir is fsync(2) of a directory: Drain for its container.
func (v *Volume) SyncDir(ctx context.Context, dir meta.Ino) error {
	if c := v.find(dir.Container()); c != nil {
		return c.drain(ctx)
	}
	return nil
}

// flush publishes the files that are due and waits for all ops, and then does more in
// each container. Some files may last have been seen in a container that is gone.
func (v *Volume) flush(ctx context.Context, due func(*file) bool, then func(*Container) error) error {
	var strayErr error
	files := v.dueFiles(due)
	for c := range files {
		if isClosed(c.removed) {
			strayErr = cmp.Or(strayErr, c.publishAll(ctx, files[c]))
		}
	}
	return cmp.Or(v.each(func(c *Container) error { return cmp.Or(c.publishAll(ctx, files[c]), c.drain(ctx), then(c)) }), strayErr)
}

// Sync publishes the open files that may be, and returns when all accepted work
// has committed. It reports, once, accepted work that did not, or that forked.
func (v *Volume) Sync(ctx context.Context) error {
	err := errors.Join(v.flush(ctx, (*file).ripe, func(*Container) error { return nil }), v.unreported.lost.take())
	return cmp.Or(err, v.unreported.forked.take())
}

// Stop is for a node whose files will not be closed any more. It commits what it
// has accepted, half-done rewrites as conflict copies, and gives up its leases
// and locks so that nobody waits for them.
func (v *Volume) Stop(ctx context.Context) error {
	for _, f := range v.files.dirty() {
		f.abandoned.Store(!f.ripe())
	}
	err := v.flush(ctx, func(*file) bool { return true }, func(c *Container) error { return c.resign(ctx) })
	return cmp.Or(err, v.unreported.lost.take())
}

// Refresh returns once the forest holds what has returned on any node along a
// path, and everything that has on this one in the containers of that path.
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
	c, err := v.container(ctx, id)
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

// Backlog is the work that a node has accepted and that has not committed.
type Backlog struct {
	Ops        int
	Bytes      int64 // written by those ops
	DirtyFiles int   // changed and not yet closed
	// Recovered says that some of the ops are from before the node's start. Their
	// callers are gone, so nobody else knows that they are under way.
	Recovered bool

	CutOff      bool              // some calls fail at once, for want of a quorum
	Unreachable []ident.Container // where
}

// Backlog never waits for another node.
func (v *Volume) Backlog() Backlog {
	b := Backlog{DirtyFiles: len(v.files.dirty())}
	for id, c := range v.roster.all() {
		if c.reach.cutOff.Load() {
			b.CutOff, b.Unreachable = true, append(b.Unreachable, id)
		}
		for _, t := range c.outbox.pending() {
			b.Ops++
			b.Recovered = b.Recovered || t.recovered
			b.Bytes += t.writtenBytes
		}
	}
	slices.Sort(b.Unreachable)
	return b
}

// Space returns the room for content on this node's disk, and the size of all
// containers. It never waits for another node.
func (v *Volume) Space() (space disk.Space, sum meta.Usage, err error) {
	if space, err = v.cfg.Disk.Space(); err != nil {
		return space, sum, err
	}
	for _, c := range v.roster.all() {
		usage, err := committed(c, meta.Tree.Usage)
		if err != nil {
			return space, sum, err
		}
		sum.Inodes, sum.Bytes = sum.Inodes+usage.Inodes, sum.Bytes+usage.Bytes
	}
	return space, sum, nil
}
