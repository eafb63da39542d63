package buckettest

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"
)

// Faults is what goes wrong between a client and a bucket. Chances are from 0 to 1.
type Faults struct {
	RoundTrip time.Duration // half of it passes before a request takes effect
	Jitter    time.Duration // up to this much more, each way

	LoseRequests float64
	LoseAnswers  float64 // of requests that took effect
	Throttle     float64 // the store says that it is busy, and does nothing
	Double       float64 // a write arrives once more, up to Linger later
	Late         float64 // a write fails, and arrives up to Linger later
	Linger       time.Duration

	Timeout  time.Duration // how long it takes to notice a loss
	Down     bool          // every request is turned away
	ReadOnly bool          // every write is refused
}

// fate is what becomes of one request.
type fate struct {
	there, back, timeout time.Duration

	turnedAway bool
	refused    bool
	arrives    bool // in time
	answered   bool
	echoes     bool // it arrives once the client has moved on
	echoAfter  time.Duration
}

// wait is how long after its arrival the client learns a request's fate.
func (f fate) wait() time.Duration {
	if f.answered {
		return f.back
	}
	return max(f.back, f.timeout-f.there)
}

// weather draws fates.
type weather struct {
	mu       sync.Mutex
	faults   Faults
	random   *rand.Rand
	requests int
}

func newWeather(seed uint64) *weather { return &weather{random: rand.New(rand.NewPCG(seed, 0))} }

// SetFaults holds for the requests that begin from now on.
func (w *weather) SetFaults(f Faults) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.faults = f
}

// Requests returns how many have begun.
func (w *weather) Requests() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.requests
}

func (w *weather) draw(write bool) fate {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.requests++
	f := w.faults
	chance := func(p float64) bool { return w.random.Float64() < p }
	upTo := func(d time.Duration) time.Duration { return time.Duration(w.random.Int64N(int64(d) + 1)) }
	out := fate{there: f.RoundTrip/2 + upTo(f.Jitter), back: f.RoundTrip/2 + upTo(f.Jitter), timeout: f.Timeout, echoAfter: upTo(f.Linger)}
	switch {
	case f.Down || chance(f.Throttle):
		out.turnedAway, out.answered = true, true
	case write && f.ReadOnly:
		out.refused, out.answered = true, true
	case chance(f.LoseRequests):
	case write && chance(f.Late):
		out.echoes = true
	default:
		out.arrives, out.answered, out.echoes = true, !chance(f.LoseAnswers), write && chance(f.Double)
	}
	return out
}

// sleep reports whether the time passed before the context ended.
func sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}
