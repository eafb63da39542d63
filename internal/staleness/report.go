package staleness

import (
	"slices"
	"time"
)

// Millis is a time in milliseconds.
type Millis float64

func millis(d time.Duration) Millis { return Millis(d.Microseconds()) / 1000 }

// Report is the outcome of a run.
type Report struct {
	Elapsed     Millis `json:"elapsed_ms"`
	Interval    Millis `json:"interval_ms"`
	Poll        Millis `json:"poll_ms"`
	Readers     int    `json:"readers_per_target"`
	Interrupted bool   `json:"interrupted"`
	// Leftover says what could not be removed afterwards, and why.
	Leftover string `json:"leftover,omitempty"`

	Writes Calls `json:"writes"`
	Seen         // at all targets together
	// ReadYourWrites counts the writes that the writer could not read back at once.
	ReadYourWrites int `json:"read_your_writes_violations"`
	// OpenWindows counts the writes that had not reached every reader by the end.
	OpenWindows int `json:"open_windows"`

	Targets []TargetReport `json:"targets"`
	Samples []Sample       `json:"samples"`
}

// TargetReport is what was seen at one target.
type TargetReport struct {
	Name string `json:"name"`
	Seen
}

// Seen is what some readers saw.
type Seen struct {
	// Window is over the writes that succeeded. A write's inconsistency window
	// lasts from its return to the start of the last read of an older version.
	Window Percentiles `json:"window_ms"`
	Reads  Calls       `json:"reads"`
	// StaleReads began after a write had returned, and gave an older version.
	StaleReads int `json:"stale_reads"`
	// MonotonicReads counts those that gave an older version than their reader had seen.
	MonotonicReads int `json:"monotonic_read_violations"`
}

// Percentiles are by nearest rank, so each is a value that was measured.
type Percentiles struct {
	Min Millis `json:"min"`
	P50 Millis `json:"p50"`
	P90 Millis `json:"p90"`
	P99 Millis `json:"p99"`
	Max Millis `json:"max"`
}

// Calls sums up reads or writes. The times are of those that succeeded.
type Calls struct {
	Count  int `json:"count"`
	Failed int `json:"failed"`
	// Availability is the share of the time in which they succeeded, from 0 to 1.
	Availability float64 `json:"availability"`
	Mean         Millis  `json:"mean_ms"`
	Longest      Millis  `json:"longest_ms"`
	LastError    string  `json:"last_error,omitempty"`
}

// Sample is one write.
type Sample struct {
	At     Millis `json:"at_ms"` // its return
	Window Millis `json:"window_ms"`
	Failed bool   `json:"failed,omitempty"` // so it has no window
	Open   bool   `json:"open,omitempty"`   // so its window is at least this long
	// FailedReads counts those from its start to that of the next.
	FailedReads int `json:"failed_reads,omitempty"`
}

// report is called once all calls have been recorded.
func (h *history) report(targets []Target) Report {
	r := Report{
		Elapsed: millis(h.now()), Interval: millis(h.Interval), Poll: millis(h.Poll), Readers: h.Readers,
		Writes: h.writing.report(), ReadYourWrites: h.ownStale, Samples: []Sample{},
	}
	all := site{lastRead: make([]time.Duration, len(h.writes))}
	for i, s := range h.sites {
		r.Targets = append(r.Targets, TargetReport{targets[i].Name, h.seen(s)})
		all.reading.merge(s.reading)
		all.stale, all.backwards = all.stale+s.stale, all.backwards+s.backwards
		for version, at := range s.lastRead {
			all.lastRead[version] = max(all.lastRead[version], at)
		}
	}
	r.Seen = h.seen(all)
	windows := h.windows(all)
	for version := 1; version < len(h.writes); version++ {
		w := h.writes[version]
		sample := Sample{At: millis(w.ended), Failed: w.failed, FailedReads: w.failedReads}
		if !w.failed {
			sample.Window, sample.Open = millis(windows[version]), !h.reachedAll(version)
		}
		if sample.Open {
			r.OpenWindows++
		}
		r.Samples = append(r.Samples, sample)
	}
	return r
}

func (h *history) seen(s site) Seen {
	var measured []time.Duration
	for version, window := range h.windows(s) {
		if version > 0 && !h.writes[version].failed {
			measured = append(measured, window)
		}
	}
	return Seen{percentiles(measured), s.reading.report(), s.stale, s.backwards}
}

func percentiles(values []time.Duration) Percentiles {
	if len(values) == 0 {
		return Percentiles{}
	}
	slices.Sort(values)
	at := func(percent int) Millis { return millis(values[(percent*len(values)+99)/100-1]) }
	return Percentiles{millis(values[0]), at(50), at(90), at(99), at(100)}
}

func (t tally) report() Calls {
	c := Calls{Count: t.calls, Failed: t.failed, Longest: millis(t.longest)}
	if succeeded := t.calls - t.failed; succeeded > 0 {
		c.Availability, c.Mean = float64(t.up)/float64(t.up+t.down), millis(t.took/time.Duration(succeeded))
	}
	if t.lastErr != nil {
		c.LastError = t.lastErr.Error()
	}
	return c
}
