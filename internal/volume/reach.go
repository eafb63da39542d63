package volume

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

// reach is whether the container's quorum answers. Once a call has timed out,
// others fail at once until it does again, so that a program which touches a
// thousand files does not wait a thousand times.
type reach struct {
	cutOff   atomic.Bool
	lost     bell
	progress atomic.Uint64 // counts signs that the outbox is moving
	advances atomic.Uint64 // and that the log is
}

func (r *reach) progressed() { r.progress.Add(1) }

func (v *Volume) timedOut() error {
	if !v.alone() && !v.reach.cutOff.Swap(true) {
		v.cfg.Log.Warn("no quorum in reach: calls fail until it is back", "waited", v.cfg.Timeout)
		v.reach.lost.ring()
		v.outbox.stalled(ErrTimeout)
	}
	return ErrTimeout
}

// probe ends a cut-off when the quorum answers again.
func (v *Volume) probe(ctx context.Context) error {
	for {
		select {
		case <-v.reach.lost:
		case <-ctx.Done():
			return ctx.Err()
		}
		if err := v.log.Barrier(ctx); err != nil {
			return err
		}
		v.reach.cutOff.Store(false)
		v.cfg.Log.Info("the quorum is back")
	}
}

// await waits for an op, or for the start. The timeout counts from the last
// progress, since a large upload may rightly take longer.
func (v *Volume) await(ctx context.Context, done <-chan struct{}) error {
	if isClosed(done) {
		return nil
	}
	progress := v.reach.progress.Load()
	return v.wait(ctx, done, v.outbox.currentStall(), func() (<-chan struct{}, bool, error) {
		if isClosed(done) {
			return nil, true, nil
		}
		before := progress
		progress = v.reach.progress.Load()
		return done, progress != before, nil
	})
}

// until calls try until it returns nothing to wait for: whenever that is closed,
// and now and then besides, since what try asks of other nodes can get lost.
func (v *Volume) until(ctx context.Context, try func() (wait <-chan struct{}, err error)) error {
	wait, err := try()
	if wait == nil || err != nil {
		return err
	}
	return v.wait(ctx, wait, &stall{}, func() (<-chan struct{}, bool, error) {
		wait, err := try()
		return wait, false, err
	})
}

// wait is the one place where a call waits for other nodes, and gives up.
func (v *Volume) wait(ctx context.Context, wake <-chan struct{}, stall *stall,
	check func() (wake <-chan struct{}, progress bool, err error),
) error {
	tick := time.NewTicker(max(min(v.cfg.Timeout/8, repeatAfter), time.Millisecond))
	defer tick.Stop()
	advances, advanced := v.reach.advances.Load(), time.Time{}
	for since := time.Now(); time.Since(since) < v.cfg.Timeout && !v.reach.cutOff.Load(); {
		select {
		case <-wake:
		case <-tick.C:
		case <-stall.begun:
			return stall.err
		case <-v.stopped:
			return ErrStopped
		case <-ctx.Done():
			return ctx.Err()
		}
		var progress bool
		var err error
		if wake, progress, err = check(); wake == nil || err != nil {
			return err
		}
		if progress {
			since = time.Now()
		}
		if now := v.reach.advances.Load(); now != advances {
			advances, advanced = now, time.Now()
		}
	}
	if time.Since(advanced) < min(v.cfg.Timeout/2, 2*renewEvery) {
		return ErrTimeout // it is some node that is slow, and not the quorum that is gone
	}
	return v.timedOut()
}

// barrier returns once the view holds everything that had committed.
func (v *Volume) barrier(ctx context.Context) error {
	if v.reach.cutOff.Load() {
		return ErrTimeout
	}
	ctx, cancel := context.WithTimeoutCause(ctx, v.cfg.Timeout, ErrTimeout)
	defer cancel()
	err := v.log.Barrier(ctx)
	if err != nil && errors.Is(context.Cause(ctx), ErrTimeout) {
		return v.timedOut()
	}
	return err
}
