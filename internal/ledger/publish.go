package ledger

import (
	"context"
	"io"
	"time"

	"github.com/fluidfs/fluidfs/internal/kv"
)

const (
	// slotWeight is what a slot's requests count for, beside its bytes.
	slotWeight = 16 << 10
	// A snapshot pays once the slots since the last weigh as much as that did, and this much.
	// Snapshots thus cost no more than the slots do.
	minSnapshotWeight = 256 * slotWeight
	// overdueShare is how many times that much shows that nobody gets to finish one.
	overdueShare = 4
	// republishAfter is the pause after a snapshot that could not be published.
	republishAfter = 10 * time.Minute
)

// snapshotsDue says how many times over a snapshot would pay. The caller has the lock.
func (l *Ledger) snapshotsDue() uint64 {
	since := max(l.head.weight, l.published.weight) - l.published.weight
	return since / max(l.published.bytes, l.cfg.snapshotWeight)
}

// considerSnapshot begins one that pays, if it is this node's business: it has filled the
// last slot, or it has just started, and whoever did may have been switched off too soon.
func (r *runner) considerSnapshot(ctx context.Context) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answerable = r.answerable && r.snapshotsDue() > 0
	if !r.answerable || r.publishing != nil || r.cfg.Uptime() < r.republishAt {
		return nil
	}
	at, last, done := r.head, r.published, make(chan struct{})
	state, err := r.cfg.State.SnapshotOf(editionPrefix(at.edition))
	if err != nil {
		return fatal{err}
	}
	r.publishing = done
	r.background.Go(func() {
		defer close(done)
		err := r.publish(ctx, state, at, last)
		state.Release()
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.publishing = nil; err != nil && ctx.Err() == nil {
			r.cfg.Logger.Warn("cannot put a snapshot in the buckets, so the log there grows", "cause", err)
			r.republishAt = r.cfg.Uptime() + republishAfter
		}
	})
	return nil
}

// publish leaves the slots since the last snapshot, for the nodes that are a little behind.
func (l *Ledger) publish(ctx context.Context, state kv.Reader, at head, last publication) error {
	from, to := io.Pipe()
	p, dumped := publication{slot: at.at.Slot(), weight: at.weight}, make(chan struct{})
	go func() {
		defer close(dumped)
		to.CloseWithError(dump(counter{to, &p.bytes}, state, at.tally))
	}()
	err := l.cfg.Log.Publish(ctx, at.at, from)
	from.Close()
	if <-dumped; err != nil {
		return err
	}
	l.notePublished(p)
	// Only by this does the next publisher know how far to trim. If it is lost, that one comes sooner.
	_ = l.Part(tagLedger).Commit(ctx, encode(p.code))
	return l.cfg.Log.Trim(ctx, last.slot)
}

// Finish is for a node that is about to stop. It waits for a snapshot that is on its way:
// the slot that brings one due is often the last of a run.
func (l *Ledger) Finish(ctx context.Context) error {
	l.mu.Lock()
	idle := l.err != nil || l.publishing == nil && l.snapshotsDue() == 0
	l.mu.Unlock()
	if idle {
		return nil
	}
	if err := l.Barrier(ctx); err != nil { // by then it has begun, if it is going to
		return err
	}
	l.mu.Lock()
	done := l.publishing
	l.mu.Unlock()
	if done == nil {
		return nil
	}
	return l.await(ctx, done)
}

type counter struct {
	io.Writer
	bytes *uint64
}

func (c counter) Write(p []byte) (int, error) {
	*c.bytes += uint64(len(p))
	return c.Writer.Write(p)
}
