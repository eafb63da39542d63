// Package wait has the ways in which goroutines sleep and wake each other. All
// of them block on channels, so that simulated time can pass meanwhile.
package wait

import (
	"context"
	"sync/atomic"
	"time"
)

// For sleeps, unless ctx ends. It returns the error of ctx.
func For(ctx context.Context, d time.Duration) error { return ForOr(ctx, d, nil) }

// ForOr is For, which a receive from wake cuts short.
func ForOr(ctx context.Context, d time.Duration, wake <-chan struct{}) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err()
}

// Closed reports whether a channel on which nothing is sent has been closed.
func Closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// Bell wakes one goroutine. Rings that it has not heard yet count as one.
type Bell chan struct{}

// NewBell returns a bell that has not been rung.
func NewBell() Bell { return make(Bell, 1) }

// Ring never blocks.
func (b Bell) Ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// Wait returns at a ring, or when ctx ends. It returns the error of ctx.
func (b Bell) Wait(ctx context.Context) error {
	select {
	case <-b:
	case <-ctx.Done():
	}
	return ctx.Err()
}

// Signal wakes all who are waiting, and costs next to nothing while nobody is.
// The zero value is ready for use.
type Signal struct{ waiting atomic.Pointer[chan struct{}] }

// Next returns a channel that the next Raise closes. Take it before looking at
// what the signal is about, or a change in between is missed.
func (s *Signal) Next() <-chan struct{} {
	for {
		if c := s.waiting.Load(); c != nil {
			return *c
		}
		s.waiting.CompareAndSwap(nil, new(make(chan struct{})))
	}
}

// Raise wakes those who have called Next.
func (s *Signal) Raise() {
	if c := s.waiting.Swap(nil); c != nil {
		close(*c)
	}
}
