package volume

import (
	"context"
	"sync/atomic"
	"time"
)

// bell wakes one goroutine. Rings that it has not heard yet count as one.
type bell chan struct{}

func newBell() bell { return make(bell, 1) }

func (b bell) ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

func (b bell) wait(ctx context.Context) error {
	select {
	case <-b:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// broadcast wakes all who are waiting, and costs next to nothing while nobody is.
type broadcast struct{ waiting atomic.Pointer[chan struct{}] }

// next returns a channel that the next send closes.
func (b *broadcast) next() <-chan struct{} {
	for {
		if c := b.waiting.Load(); c != nil {
			return *c
		}
		b.waiting.CompareAndSwap(nil, new(make(chan struct{})))
	}
}

func (b *broadcast) send() {
	if c := b.waiting.Swap(nil); c != nil {
		close(*c)
	}
}

// turn is a mutex that a caller can give up waiting for.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) try() bool {
	select {
	case t <- struct{}{}:
		return true
	default:
		return false
	}
}

func (t turn) wait(ctx context.Context) error {
	if t.try() { // watching ctx is not free, and there is rarely a queue
		return nil
	}
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t turn) pass() { <-t }

func (t turn) do(ctx context.Context, do func() error) error {
	if err := t.wait(ctx); err != nil {
		return err
	}
	defer t.pass()
	return do()
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// pause waits for a duration, for a signal if there is one, or for ctx to end.
func pause(ctx context.Context, d time.Duration, signal <-chan struct{}) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-signal:
	case <-ctx.Done():
	}
	return ctx.Err()
}
