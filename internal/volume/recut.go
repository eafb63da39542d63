package volume

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// A file that is edited in place is cut afresh by the strong node that edits it, which as a
// rule has its blobs. That happens beside the writers. They wait only at the end, while the
// edits that they have made meanwhile are laid over the result and it commits.

const (
	recutEvery = 5 * time.Minute
	// recutEdits is after how many edits a file is looked at.
	recutEdits = 256
	// maxRecutBytes is how much one op rewrites. Its holders check that while writers wait.
	maxRecutBytes = 16 << 20
	maxEdited     = 4096
)

// edited counts the edits of files since they were last looked at.
type edited struct {
	ripe wait.Bell

	mu     sync.Mutex
	counts map[meta.Ino]int
}

func (e *edited) note(ino meta.Ino, edits int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if putBounded(e.counts, ino, e.counts[ino]+edits, maxEdited); e.counts[ino] >= recutEdits {
		e.ripe.Ring()
	}
}

func (e *edited) take() (inos []meta.Ino) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for ino, count := range e.counts {
		if count >= recutEdits {
			inos = append(inos, ino)
			delete(e.counts, ino)
		}
	}
	return inos
}

// recutEdited leaves a file that it fails at until that has been edited some more.
func (v *Volume) recutEdited(ctx context.Context) error {
	for v.edited.ripe.Wait(ctx) == nil && wait.For(ctx, recutEvery) == nil {
		for _, ino := range v.edited.take() {
			for from, more := int64(0), true; more && !v.leaving.Load(); {
				began := time.Now()
				var err error
				if from, more, err = v.recut(ctx, ino, from); err != nil {
					v.cfg.Log.Debug("cannot cut a file afresh", "inode", ino, "cause", err)
					break
				}
				_ = wait.For(ctx, time.Since(began)) // half of the time is the users'
			}
		}
	}
	return ctx.Err()
}

// recut deals with the next few ragged stretches of a file, from an offset.
func (v *Volume) recut(ctx context.Context, ino meta.Ino, from int64) (next int64, more bool, _ error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	at, err := v.cfg.Forest.Locate(ino)
	c := v.find(at.In)
	if err != nil || c == nil || at.Links == 0 || v.cfg.Eventual {
		return 0, false, err
	}
	c.retain(ctx, ino, at.Version)
	was, err := committed(c, func(t meta.Tree) (meta.Version, error) { return t.Version(ino, at.Version) })
	if err != nil {
		return 0, false, err
	}
	ragged, next, err := was.Recipe.Ragged(ctx, c.blobs, from, maxRecutBytes)
	if err != nil || len(ragged) == 0 {
		return 0, false, err
	}
	u := newUpload(c, was.Recipe)
	defer u.discard()
	if err := u.rewrite(ctx, was.Recipe, ragged); err != nil {
		return 0, false, err
	}
	f := v.files.acquire(c, at.Inode, false)
	defer v.files.release(f)
	return next, next < was.Recipe.Size(), f.turn.do(ctx, func() error { return u.replace(ctx, f, was.Recipe) })
}

// rewrite stores some pieces of its base anew, and sends them to their holders.
func (u *upload) rewrite(ctx context.Context, base chunk.Recipe, pieces []chunk.Piece) error {
	if err := disk.Room(u.c.cfg.Disk, 2*maxRecutBytes); err != nil {
		return err
	}
	var data []byte
	for some := range slices.Chunk(pieces, maxReadAheadPieces) {
		prefetch(u.c.blobs, some)
		for _, p := range some {
			data = slices.Grow(data[:0], int(p.Length))[:p.Length]
			if err := u.c.blobs.ReadAt(ctx, p.Blob, data, p.Offset); err != nil {
				return err
			}
			if err := u.draft.WriteAt(ctx, data, p.At); err != nil {
				return err
			}
		}
	}
	recipe, err := u.draft.Recipe(ctx)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stalled := time.AfterFunc(u.c.cfg.Timeout, cancel)
	defer stalled.Stop()
	_, err = u.c.blobs.Secure(ctx, []replication.Need{{Recipe: recipe, Old: base}}, func() { stalled.Reset(u.c.cfg.Timeout) })
	return err
}

// replace makes the upload the recipe of a file's newest version. The caller has the turn.
func (u *upload) replace(ctx context.Context, f *file, base chunk.Recipe) error {
	c := u.c
	if n, err := c.inode(f.ino); err != nil || n.Links == 0 || f.draft != nil && !f.ripe() {
		return errors.Join(err, meta.ErrMovedOn) // it is being replaced, or has gone
	}
	if err := c.v.publish(ctx, f); err != nil {
		return err
	}
	now, err := c.current(f)
	if err == nil {
		err = u.draft.Follow(ctx, base, now.recipe)
	}
	if err != nil {
		return err
	}
	recipe, err := u.draft.Recipe(ctx)
	if err = errors.Join(err, c.blobs.Sync()); err != nil {
		return err
	}
	t := &ticket{op: meta.Op{Change: &meta.Recut{Ino: f.ino, Version: now.Version, Recipe: recipe}}, old: now.recipe, blobsSynced: true}
	if err := c.issue(ctx, t); err != nil {
		return err
	}
	stored := u.stored
	u.handOver()
	if err = c.outcome(ctx, t); wait.Closed(t.done) && t.err != nil {
		u.stored = stored // the log has refused it
	}
	f.published.Store(nil)
	return err
}
