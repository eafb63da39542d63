package hc

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	tickInterval = 100 * time.Millisecond // and so the shortest beat

	// This is the election timeout of a group whose voters are near each other.
	electionTicks = 10
)

// Run supplies the host with time and goroutines until ctx ends, when it
// returns nil, or until storage fails. A host runs once.
//
// When ctx ends, the host first hands over the groups that it leads. That takes
// an election timeout at most, and the Network must work until Run has returned.
func (h *Host) Run(ctx context.Context) error {
	leave := ctx.Done()
	workers, ctx := errgroup.WithContext(context.WithoutCancel(ctx))
	workers.Go(func() error { return work(ctx, h.appendBell, h.appendStep) })
	workers.Go(func() error { return work(ctx, h.applies.bell, h.applyStep) })
	workers.Go(func() error { return work(ctx, h.chores.bell, h.upkeepStep) })
	workers.Go(func() error {
		return work(ctx, h.fetches.bell, func() (bool, error) { return h.fetchStep(ctx) })
	})
	workers.Go(func() error {
		h.network.Run(ctx, endpoint{h})
		return nil
	})
	workers.Go(func() error { return h.keepLingerers(ctx) })
	workers.Go(func() error { return h.keepTime(ctx, leave) })
	if err := workers.Wait(); !errors.Is(err, ErrStopped) {
		return err
	}
	return nil
}

// keepTime ticks until the host stops, a worker fails and so ends ctx, or the
// host has been told to leave and has handed over.
func (h *Host) keepTime(ctx context.Context, leave <-chan struct{}) error {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for left := false; ctx.Err() == nil && (!left || h.handingOver()); {
		select {
		case <-ticker.C:
			h.tick()
		case <-leave:
			leave, left = nil, true
			h.resign()
		case <-h.stopped:
			return h.err
		case <-ctx.Done():
		}
	}
	// Callers are let go now, since a worker may be stuck on its disk.
	h.mu.Lock()
	defer h.mu.Unlock()
	h.stop(ErrStopped)
	return h.err
}

// work repeats a step for as long as it finds work, then waits for the bell.
func work(ctx context.Context, b wait.Bell, step func() (worked bool, err error)) error {
	for ctx.Err() == nil {
		worked, err := step()
		if err != nil {
			return err
		}
		if !worked {
			select {
			case <-b:
			case <-ctx.Done():
			}
		}
	}
	return nil
}

// fetchStep downloads one snapshot, if any group needs one.
func (h *Host) fetchStep(ctx context.Context) (bool, error) {
	d := h.nextDownload()
	if d == nil {
		return false, nil
	}
	return true, d.finish(h.network.Fetch(ctx, d.source, d.group.id, d.stage))
}
