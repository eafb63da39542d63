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
}

func (r *reach) progressed() { r.progress.Add(1) }

func (v *Volume) timedOut() error {
	if !v.lease.held.Load() && !v.reach.cutOff.Swap(true) {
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

// await waits for something that needs the quorum. The timeout counts from the
// last progress, since a large upload may rightly take longer.
func (v *Volume) await(ctx context.Context, done <-chan struct{}) error {
	if isClosed(done) {
		return nil
	}
	const checks = 8 // per timeout
	tick := time.NewTicker(max(v.cfg.Timeout/checks, time.Millisecond))
	defer tick.Stop()
	stall, progress := v.outbox.currentStall(), v.reach.progress.Load()
	for idle := 0; idle < checks && !v.reach.cutOff.Load(); {
		select {
		case <-done:
			return nil
		case <-stall.begun:
			return stall.err
		case <-v.stopped:
			return ErrStopped
		case <-ctx.Done():
			return ctx.Err()
		case <-tick.C:
		}
		idle++
		if now := v.reach.progress.Load(); now != progress {
			progress, idle = now, 0
		}
	}
	return v.timedOut()
}

// fresh returns once the view holds every change that has returned on any node.
func (v *Volume) fresh(ctx context.Context) error {
	if v.lease.held.Load() {
		return nil
	}
	if err := v.await(ctx, v.started); err != nil || v.lease.held.Load() {
		return err
	}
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

// Refresh returns once the Replica holds every change that has returned on any
// node, this one included.
func (v *Volume) Refresh(ctx context.Context) error {
	if err := v.fresh(ctx); err != nil {
		return err
	}
	return v.Drain(ctx)
}
