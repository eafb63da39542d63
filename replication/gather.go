package replication

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	gatherStreams     = 12
	backgroundStreams = 4 * gatherStreams
	gatherBatchBlobs  = 256
	gatherBatchBytes  = 2 << 20
	// pushGrace is how long a writer's push may go without landing a blob
	// before a holder stops waiting for it, unless it is seen to be slow.
	pushGrace     = time.Second
	slowPushGrace = time.Minute
)

// gatherer gives the blobs of many recipes a reason to stay on this node,
// fetching the absent ones in batches, several at a time. A blob that is lost
// or out of reach does not stop it; a local failure does.
type gatherer struct {
	s   *Service
	ctx context.Context
	why blobstore.Reason
	// mark keeps a blob here, if it is. Unless it is replaced, it does so by why.
	mark func(want) (found bool, err error)
	// owes, if set, chooses among the blobs, and says in which form each is to be kept.
	owes owing
	// from, if set, is asked before the holders.
	from ident.Node
	// landed, if set, is told of each blob that is here, one call at a time.
	landed func(bytes int64)
	// lastPush, once noted, makes the gatherer leave blobs to a push for as long
	// as that keeps bringing them.
	lastPush moment

	batch      []want
	batchBytes int64
	streams    chan struct{}
	shared     chan struct{} // if not nil, bounds the fetches of several gatherers
	running    sync.WaitGroup
	missed     bool // some blob was not here at first

	mu                        sync.Mutex
	failed, unreachable, lost error
	fetched                   int // blobs that were not here, and now are
}

// want is a blob, the container of a file that needs it, and how many bytes of
// that file it supplies.
type want struct {
	in    ident.Container
	blob  chunk.Hash
	bytes int64
	size  int64        // of the blob, if it is to be kept as it is owed
	form  erasure.Form // which the gatherer fills in
	op    meta.OpID    // that it is carried for, if any
}

func (s *Service) gather(ctx context.Context, why blobstore.Reason, shared chan struct{}) *gatherer {
	mark := func(w want) (bool, error) { return s.store.Mark(w.blob, why) }
	return &gatherer{s: s, ctx: ctx, why: why, mark: mark, shared: shared, streams: make(chan struct{}, gatherStreams)}
}

// recipe adds the blobs of r less old. An error means that the gatherer has
// stopped, and is the one that wait will return.
func (g *gatherer) recipe(in ident.Container, r, old chunk.Recipe) error {
	if len(g.batch) > 0 && g.batch[0].in != in {
		g.flush()
	}
	return g.note(r.Parts(g.ctx, hastyGetter{g.s, in}, old, g.note, func(e chunk.Extent) error {
		return g.add(want{in: in, blob: e.Blob, bytes: e.Length, size: e.BlobBytes()})
	}))
}

// add adds one blob, and fails as recipe does.
func (g *gatherer) add(w want) error {
	owed := true
	if g.owes != nil {
		w.form, owed = g.owes(w.blob, w.size)
	}
	if owed && !g.take(w) {
		g.batch, g.batchBytes = append(g.batch, w), g.batchBytes+max(w.bytes, w.size)
	}
	if len(g.batch) >= gatherBatchBlobs || g.batchBytes >= gatherBatchBytes {
		g.flush()
	}
	return g.note(g.ctx.Err())
}

// wait returns when all that can be had is here, though not yet synced. Of
// several errors it returns ErrLost last, since trying again cures the others.
func (g *gatherer) wait() error {
	g.flush()
	g.running.Wait()
	return cmp.Or(g.failed, g.unreachable, g.lost)
}

// note files an error, and returns the one that stopped the gatherer, if any.
func (g *gatherer) note(err error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case err == nil:
	case errors.Is(err, ErrLost):
		g.lost = cmp.Or(g.lost, err)
	case errors.Is(err, codec.ErrMalformed):
		g.lost = cmp.Or(g.lost, errors.Join(ErrLost, err)) // no copy would read any better
	case errors.Is(err, ErrUnreachable):
		g.unreachable = cmp.Or(g.unreachable, err)
	default:
		g.failed = cmp.Or(g.failed, err)
	}
	return g.failed
}

// take marks a blob, and reports whether it is here.
func (g *gatherer) take(w want) bool {
	found, err := g.mark(w)
	if g.note(err) != nil || !found {
		return false
	}
	if g.landed != nil {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.landed(w.bytes)
	}
	return true
}

func (g *gatherer) flush() {
	batch := g.batch
	g.batch, g.batchBytes = nil, 0
	if len(batch) == 0 || g.note(nil) != nil {
		return
	}
	g.missed = true
	g.streams <- struct{}{}
	g.running.Go(func() {
		_ = g.note(g.fetch(batch))
		<-g.streams
	})
}

// pushed reports whether a writer still seems to be bringing the blobs.
func (g *gatherer) pushed() bool {
	age := g.lastPush.age()
	return age < pushGrace || age < slowPushGrace && g.s.slowPush.age() < pushGrace
}

func (g *gatherer) fetch(batch []want) error {
	for g.pushed() {
		if err := wait.For(g.ctx, pollInterval); err != nil {
			return err
		}
		before := len(batch)
		if batch = slices.DeleteFunc(batch, g.take); len(batch) < before {
			g.lastPush.note()
		}
		if len(batch) == 0 {
			return nil
		}
	}
	blobs := make([]chunk.Hash, len(batch))
	for i, w := range batch {
		blobs[i] = w.blob
	}
	if err := disk.Room(g.s.config.Disk, 0); err != nil {
		return err
	}
	if g.shared != nil {
		select {
		case g.shared <- struct{}{}:
			defer func() { <-g.shared }()
		case <-g.ctx.Done():
			return g.ctx.Err()
		}
	}
	coded := slices.ContainsFunc(batch, func(w want) bool { return !w.form.IsWhole() })
	flights := (&hunt{s: g.s, from: g.from, in: batch[0].in, why: g.why, passing: coded}).start(blobs)
	for i, f := range flights {
		flights[i] = nil // and its bytes with it
		err := f.wait(g.ctx)
		kept := err == nil && g.take(batch[i])
		if err == nil && !kept {
			// It was passing, or did not fit, or came for a reader and has been evicted.
			err = g.store(batch[i], f)
			kept = err == nil && g.take(batch[i])
		}
		if kept {
			g.mu.Lock()
			g.fetched++
			g.mu.Unlock()
		}
		if err := g.note(err); err != nil {
			return err
		}
	}
	return nil
}
