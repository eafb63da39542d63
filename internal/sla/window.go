package sla

import (
	"math"
	"slices"
	"time"
)

// Forever is the time that an answer takes which never comes.
const Forever = time.Duration(math.MaxInt64)

// A window forgets by count, so that a few bad answers turn a busy reader
// away, and by age, so that a few probes bring it back.
const (
	windowSamples = 16
	windowSpan    = 30 * time.Second
)

// Window is the latest measurements of some duration. Its zero value is empty.
// It is not safe for concurrent use.
type Window struct{ samples []sample }

type sample struct {
	at    time.Time
	value time.Duration
}

// Add records a measurement. A failure is one of Forever.
func (w *Window) Add(now time.Time, value time.Duration) {
	old := max(0, len(w.samples)+1-windowSamples)
	for old < len(w.samples) && now.Sub(w.samples[old].at) > windowSpan {
		old++
	}
	w.samples = append(slices.Delete(w.samples, 0, old), sample{now, value})
}

// Last returns the latest measurement and its time, or zeros if there is none.
func (w *Window) Last() (at time.Time, value time.Duration) {
	if len(w.samples) == 0 {
		return time.Time{}, 0
	}
	last := w.samples[len(w.samples)-1]
	return last.at, last.value
}

// Within estimates the chance that the next measurement is at most limit. An
// empty window says 1, so that whatever is unknown gets tried.
func (w *Window) Within(limit time.Duration) float64 {
	if len(w.samples) == 0 {
		return 1
	}
	hits := 0
	for _, s := range w.samples {
		if s.value <= limit && s.value != Forever {
			hits++
		}
	}
	return float64(hits) / float64(len(w.samples))
}

// Mean returns the average of all but the failures, or Forever if that leaves nothing.
func (w *Window) Mean() time.Duration {
	var sum, count time.Duration
	for _, s := range w.samples {
		if s.value != Forever {
			sum, count = sum+s.value, count+1
		}
	}
	if count == 0 {
		return Forever
	}
	return sum / count
}
