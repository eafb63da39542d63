package replication

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// signal wakes everyone who waits for something to happen.
type signal struct {
	mu      sync.Mutex
	waiting chan struct{}
}

// next returns a channel that the next raise closes.
func (s *signal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting == nil {
		s.waiting = make(chan struct{})
	}
	return s.waiting
}

func (s *signal) raise() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting != nil {
		close(s.waiting)
		s.waiting = nil
	}
}

// moment is when something last happened. The zero value is never.
type moment struct{ at atomic.Pointer[time.Time] }

func (m *moment) note() { m.at.Store(new(time.Now())) }

func (m *moment) forget() { m.at.Store(nil) }

func (m *moment) age() time.Duration {
	if at := m.at.Load(); at != nil {
		return time.Since(*at)
	}
	return math.MaxInt64
}

// pause waits, and returns the context's error if that ends first.
func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// outagePause returns how long to leave a link that has been down since some time. It
// adds little to a short outage, and makes a long one cost less than the mesh's pings.
func outagePause(since time.Time) time.Duration {
	return min(max(time.Since(since)/64, pollInterval), 2*time.Second)
}

// backoff gives growing delays between tries. The zero value starts afresh.
type backoff struct{ last time.Duration }

func (b *backoff) next(limit time.Duration) time.Duration {
	b.last = min(max(2*b.last, pollInterval), limit)
	return b.last
}
