package replication

import (
	"math"
	"sync/atomic"
	"time"
)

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
