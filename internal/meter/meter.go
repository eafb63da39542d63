// Package meter counts a node's traffic and times its calls: in total, and for
// each of the last few minutes' seconds.
//
// Counting takes a few atomic additions. There is no timer: whoever first counts
// or asks in a new second closes the one before, so an idle node does nothing.
package meter

import (
	"sync"
	"sync/atomic"
	"time"
)

// Flow is a way that bytes go.
type Flow uint8

// The flows. Programs read and write; nodes send content to each other.
const (
	Read Flow = iota
	Written
	Sent
	Received
	flows
)

// keptSeconds is how far back Recent goes.
const keptSeconds = 300

// Meter is safe for concurrent use. A nil one counts nothing.
type Meter struct {
	start time.Time // on a whole second of the wall clock

	bytes [flows]atomic.Uint64
	calls [buckets]atomic.Uint64
	spent atomic.Int64
	open  atomic.Int64 // the second, from start, to which new counts belong

	mu     sync.Mutex
	before Totals // as of the start of the open second
	closed [keptSeconds]closedSecond
}

type closedSecond struct {
	number int64
	Second
}

// Totals are the counts since a meter was made.
type Totals struct {
	Bytes [flows]uint64
	Calls Histogram
	Spent time.Duration // in those calls
}

// Second is what was counted in one.
type Second struct {
	Start       time.Time
	Bytes       [flows]uint64
	Calls       uint64
	Median, P99 time.Duration
}

// New returns a meter at zero.
func New() *Meter {
	now := time.Now()
	return &Meter{start: now.Add(-time.Duration(now.Nanosecond()))}
}

// Count adds bytes to a flow.
func (m *Meter) Count(f Flow, bytes int) {
	if m != nil {
		m.advance(time.Since(m.start))
		m.bytes[f].Add(uint64(bytes))
	}
}

// Call is one that is being timed.
type Call struct {
	meter *Meter
	began time.Duration
}

// Begin starts to time a call. One that is never ended is not counted.
func (m *Meter) Begin() Call {
	if m == nil {
		return Call{}
	}
	return Call{m, time.Since(m.start)}
}

// End counts the call.
func (c Call) End() {
	if m := c.meter; m != nil {
		now := time.Since(m.start)
		m.advance(now)
		m.calls[bucketOf(now-c.began)].Add(1)
		m.spent.Add(int64(now - c.began))
	}
}

// Totals returns all that has been counted.
func (m *Meter) Totals() (t Totals) {
	for f := range t.Bytes {
		t.Bytes[f] = m.bytes[f].Load()
	}
	for b := range t.Calls {
		t.Calls[b] = m.calls[b].Load()
	}
	t.Spent = time.Duration(m.spent.Load())
	return t
}

// Recent returns the last keptSeconds whole seconds, oldest first.
func (m *Meter) Recent() []Second {
	now := time.Now()
	m.advance(now.Sub(m.start))
	m.mu.Lock()
	defer m.mu.Unlock()
	// The wall clock may have been set since the start.
	start := now.Round(0).Add(-now.Sub(m.start)).Round(time.Second)
	recent := make([]Second, keptSeconds)
	for i := range recent {
		number := m.open.Load() - keptSeconds + int64(i)
		if number >= 0 && m.closed[number%keptSeconds].number == number {
			recent[i] = m.closed[number%keptSeconds].Second
		}
		recent[i].Start = start.Add(time.Duration(number) * time.Second)
	}
	return recent
}

// advance closes the open second if it is over.
func (m *Meter) advance(now time.Duration) {
	if number := int64(now / time.Second); number > m.open.Load() {
		m.turnTo(number)
	}
}

func (m *Meter) turnTo(number int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	open := m.open.Load()
	if number <= open {
		return
	}
	totals := m.Totals()
	m.closed[open%keptSeconds] = closedSecond{open, totals.since(m.before)}
	m.before = totals
	m.open.Store(number)
}

func (t Totals) since(before Totals) (s Second) {
	for f := range t.Bytes {
		s.Bytes[f] = t.Bytes[f] - before.Bytes[f]
	}
	for b := range t.Calls {
		t.Calls[b] -= before.Calls[b]
	}
	s.Calls, s.Median, s.P99 = t.Calls.Count(), t.Calls.quantile(0.5), t.Calls.quantile(0.99)
	return s
}
