package replication

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// scanStreams is how many recipes are read at once, since their nodes may be far away.
const scanStreams = 16

// Sweep is one node's part in a collection. See collection.go for why it is safe.
type Sweep struct {
	Number uint64
	// Containers are all that there were once each had the number in its log.
	Containers  []ident.Container
	Uncommitted Uncommitted
	// Confirm is asked between reading and removing whether what was read still stands.
	Confirm func(context.Context) error
	// Thorough has packs rewritten for less gain.
	Thorough bool

	limit int // of candidates, if not the usual
}

// Swept is what came of a Sweep.
type Swept struct {
	Blobs      int64 // that were removed
	FreedBytes int64
	// Surplus counts the copies that stay only because those who owe them gave no receipt.
	// In buckets it counts the blobs that stay for another node's long write.
	Surplus int64
	// These are Blobs and FreedBytes for all the buckets together.
	BucketBlobs, BucketBytes int64
}

// Sweep removes the blobs that nothing needs, and the durable copies that others have taken
// over, and gives their space back. Nothing goes unless every container has been read.
func (s *Service) Sweep(ctx context.Context, order Sweep) (Swept, error) {
	swept, err := s.sweepStore(ctx, order) // first, since the disk may be full
	theirs, failure := s.keepers.sweep(ctx, order)
	swept.BucketBlobs, swept.BucketBytes, swept.Surplus = theirs.BucketBlobs, theirs.BucketBytes, swept.Surplus+theirs.Surplus
	return swept, cmp.Or(failure, err)
}

func (s *Service) sweepStore(ctx context.Context, order Sweep) (Swept, error) {
	right, err := s.collections.take(order.Number)
	if err != nil {
		return Swept{}, err
	}
	defer right.End()
	w := sweeper{Sweep: order, s: s, right: right}
	for from := new(chunk.Hash); from != nil && err == nil; {
		from, err = w.sweepFrom(ctx, *from)
	}
	if w.metPinned { // or a pins' follower might take a version that it once kept to be here still
		err = cmp.Or(err, s.doubtMarks())
	}
	if err != nil {
		return w.Swept, err
	}
	if w.FreedBytes, err = s.store.Compact(ctx, order.Thorough); err == nil {
		err = s.evict(s.store.Trim)
	}
	if errors.Is(err, errMarksStale) {
		err = nil
	}
	return w.Swept, err
}

type sweeper struct {
	Sweep
	Swept
	s     *Service
	right *blobstore.Collection

	candidates candidates
	// durable says that some are Held. If none is, as on an edge, a mistake about committed
	// content costs only a fetch, so the scan makes do with what is on this node.
	durable   bool
	metPinned bool
}

// sweepFrom deals with a range of names, and returns the start of the next, if any.
func (w *sweeper) sweepFrom(ctx context.Context, from chunk.Hash) (next *chunk.Hash, err error) {
	w.candidates = nil // before the next are made
	if w.candidates, next, err = listCandidates(w.s.store, from, cmp.Or(w.limit, maxCandidates)); err != nil || len(w.candidates) == 0 {
		return nil, err
	}
	w.durable = w.candidates.count(func(c *candidate) bool { return c.flags.Load() == isHeld }) > 0
	for _, step := range []func(context.Context) error{w.markUncommitted, w.markCommitted, w.markUnreplaced, w.Confirm} {
		if err := step(ctx); err != nil {
			return nil, err
		}
	}
	return next, w.s.store.List(from, func(name chunk.Hash, why blobstore.Reason) (more bool, err error) {
		if next != nil && string(name[:]) >= string(next[:]) {
			return false, nil
		}
		return true, cmp.Or(ctx.Err(), w.judge(name, why))
	})
}

func (w *sweeper) markUncommitted(ctx context.Context) error {
	return w.eachUncommitted(ctx, func(blob chunk.Hash) { w.candidates.forms(blob).flagAll(mustStay) })
}

// eachUncommitted visits what the work has of older versions too: one may never commit.
func (w *sweeper) eachUncommitted(ctx context.Context, visit func(chunk.Hash)) error {
	var last chunk.Recipe
	err := w.Uncommitted(ctx, func(work Work) error {
		defer func() { last = work.Recipe }()
		return w.s.blobsOf(ctx, work, last, func(blob chunk.Hash) error {
			visit(blob)
			return ctx.Err()
		})
	})
	if err != nil {
		return fmt.Errorf("reading uncommitted work: %w", err)
	}
	return nil
}

func (w *sweeper) markCommitted(ctx context.Context) error {
	for _, id := range w.Containers {
		members := w.s.members(id)
		err := w.scan(ctx, id, func(e chunk.Extent) error {
			forms := w.candidates.forms(e.Blob)
			forms.flagAll(isNeeded)
			if form, owed := members.Owed(w.s.config.Self, e.Blob, e.BlobBytes()); owed {
				forms.flag(form.Name(e.Blob), mustStay)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// scan visits, concurrently, every blob of a state of a container that has the number.
func (w *sweeper) scan(ctx context.Context, id ident.Container, visit func(chunk.Extent) error) error {
	s := w.s
	if !w.durable && !s.follows(id) {
		return nil
	}
	replica := s.config.Forest.Find(id)
	if replica == nil {
		return behind(id)
	}
	tree, release := replica.Hold()
	defer release()
	if logged, err := tree.Collection(); err != nil || logged < w.Number {
		return cmp.Or(err, behind(id))
	}

	getter, unread := chunk.Getter(hastyGetter{s, id}), func(err error) error { return err }
	if !w.durable {
		getter, unread = localGetter{s.store}, unlessAbsent
	}
	readers, ctx := errgroup.WithContext(ctx)
	readers.SetLimit(scanStreams)
	err := tree.Contents(func(c meta.Content) error {
		readers.Go(func() error {
			if err := c.Recipe.Parts(ctx, getter, c.Like, unread, visit); err != nil {
				return w.unreadable(c, err)
			}
			return nil
		})
		return ctx.Err()
	})
	return cmp.Or(readers.Wait(), err)
}

func unlessAbsent(err error) error {
	if absent(err) {
		return nil
	}
	return err
}

func (w *sweeper) unreadable(c meta.Content, cause error) error {
	what := fmt.Sprint("inode ", c.Ino)
	if n, err := w.s.config.Forest.Locate(c.Ino); err == nil {
		if name, err := w.s.config.Forest.PathOf(n); err == nil {
			what = fmt.Sprintf("%q", name)
		}
	}
	return fmt.Errorf("cannot tell which blobs version %s of %s needs (see fluidctl fsck): %w", c.Version, what, cause)
}

// judge removes a record, if the flags allow. One that came after the listing has none.
func (w *sweeper) judge(name chunk.Hash, why blobstore.Reason) error {
	c, despite := w.candidates.find(name), blobstore.Held
	switch {
	case c == nil:
		return nil
	case c.surplus():
	case c.flags.Load()&(isNeeded|mustStay) != 0:
		return nil
	case w.durable:
		despite |= blobstore.Pinned | blobstore.Unsent
	default:
		despite = blobstore.Pinned | blobstore.Unsent
	}
	w.metPinned = w.metPinned || why&despite&blobstore.Pinned != 0
	removed, err := w.right.Remove(name, despite)
	if removed {
		w.Blobs++
	}
	return err
}
