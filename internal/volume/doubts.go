package volume

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// A transfer is left to its own node for finishAfter. Then any node finishes it if
	// it is decided, and after abortAfter more, decides against it. That allows for a
	// Depart behind a full outbox.
	finishAfter = time.Second
	abortAfter  = 2 * maxOutboxAge
)

// resolveDoubts ends the transfers into the container that their nodes have left. So
// whoever meets a doubt has only to wait.
func (c *Container) resolveDoubts(ctx context.Context) error {
	var resolvers sync.WaitGroup
	defer resolvers.Wait()
	var resolving sync.Map // meta.TransferID -> bool
	for old := []meta.Transfer(nil); ; {
		if len(old) == 0 && c.doubted.Wait(ctx) != nil {
			return ctx.Err()
		}
		open, err := committed(c, meta.Tree.Transfers)
		if err != nil {
			return err
		}
		for _, tr := range open {
			if !slices.ContainsFunc(old, func(was meta.Transfer) bool { return was.ID == tr.ID }) {
				continue
			}
			if _, begun := resolving.LoadOrStore(tr.ID, true); !begun {
				resolvers.Go(func() { // side by side, since a source may be cut off
					defer resolving.Delete(tr.ID)
					if verdict, err := c.v.verdict(ctx, tr, abortAfter); err == nil {
						_ = c.finish(ctx, tr, verdict) // or next time
					}
				})
			}
		}
		if old = open; len(open) > 0 && wait.For(ctx, finishAfter) != nil {
			return ctx.Err()
		}
	}
}

// verdict returns what a transfer's source has decided. If it has not within some
// time, verdict has it decide against.
func (v *Volume) verdict(ctx context.Context, tr meta.Transfer, patience time.Duration) (verdict meta.Notice, err error) {
	decided := func(t meta.Tree) (_ bool, err error) {
		verdict, err = t.Verdict(tr)
		return verdict != nil, err
	}
	source, err := v.started(ctx, tr.Source())
	if err == nil {
		abortAt := time.Now().Add(patience)
		err = source.watch(ctx, decided, func() {
			if !time.Now().Before(abortAt) {
				source.log.Propose(meta.Command{Origin: v.cfg.Self, Notice: tr.Abort()}.Encode())
			}
		})
	}
	if errors.Is(err, meta.ErrNotFound) && v.isRemoved(tr.Source()) {
		return tr.Void(), nil
	}
	return verdict, err
}

// finish carries a verdict out in the transfer's destination.
func (c *Container) finish(ctx context.Context, tr meta.Transfer, verdict meta.Notice) error {
	return c.insist(ctx, meta.Command{Notice: verdict}, func(t meta.Tree) (bool, error) {
		open, err := t.Transfers()
		return !slices.ContainsFunc(open, func(other meta.Transfer) bool { return other.ID == tr.ID }), err
	})
}

// closeBooks returns once no transfer that has begun needs this container's log.
func (c *Container) closeBooks(ctx context.Context) error {
	err := c.watch(ctx, func(t meta.Tree) (bool, error) {
		open, err := t.Transfers()
		return len(open) == 0, err
	}, nil)
	if err != nil {
		return err
	}
	departures, err := committed(c, meta.Tree.Departures)
	for i := 0; i < len(departures) && err == nil; i++ {
		err = c.forget(ctx, departures[i])
	}
	return err
}

// forget drops the decision on a transfer out of this container, once it is finished.
func (c *Container) forget(ctx context.Context, id meta.TransferID) error {
	to, err := c.v.container(ctx, id.To)
	if err == nil {
		err = to.watch(ctx, func(t meta.Tree) (bool, error) { return t.Finished(id) }, nil)
	}
	if err != nil && !c.v.isRemoved(id.To) {
		return err
	}
	return c.insist(ctx, meta.Command{Notice: id.Forget()}, func(t meta.Tree) (bool, error) {
		departures, err := t.Departures()
		return !slices.Contains(departures, id), err
	})
}
