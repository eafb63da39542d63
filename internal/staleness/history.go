package staleness

import (
	"slices"
	"sync"
	"time"
)

// history judges each read as it ends, and keeps nothing that grows with their
// number. It accuses a store only of what no order of the calls could explain.
// Its times count from the start.
type history struct {
	Config
	start  time.Time
	writer *view

	mu       sync.Mutex
	writes   []write // by version; the first was made before the start
	newest   int     // the last version whose write succeeded
	writing  tally
	readers  []*view
	sites    []site // by target
	ownStale int    // read-your-writes violations
}

type write struct {
	ended       time.Duration
	failed      bool
	failedReads int // until the next write
}

// site is what the readers of one target have seen.
type site struct {
	reading          tally
	lastRead         []time.Duration // by version: when the last read that gave it began
	stale, backwards int
}

// view is what one reader has seen.
type view struct{ target, latest, highest int }

// moment is the start of a read.
type moment struct {
	at     time.Duration
	newest int
}

func newHistory(config Config, targets int) *history {
	h := &history{Config: config, start: time.Now(), writer: &view{}, sites: make([]site, targets)}
	h.beginWrite()
	return h
}

func (h *history) now() time.Duration { return time.Since(h.start) }

func (h *history) addReader(target int) *view {
	h.mu.Lock()
	defer h.mu.Unlock()
	v := &view{target: target}
	h.readers = append(h.readers, v)
	return v
}

func (h *history) beginWrite() (version int, began time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.writes = append(h.writes, write{})
	for i := range h.sites {
		h.sites[i].lastRead = append(h.sites[i].lastRead, 0)
	}
	return len(h.writes) - 1, h.now()
}

func (h *history) endWrite(began time.Duration, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	version := len(h.writes) - 1
	w := &h.writes[version]
	if w.ended, w.failed = h.now(), err != nil; err == nil {
		h.newest = version
	}
	h.writing.add(w.ended-began, h.Interval, err)
}

func (h *history) beginRead() moment {
	h.mu.Lock()
	defer h.mu.Unlock()
	return moment{h.now(), h.newest}
}

func (h *history) endRead(v *view, began moment, version int, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err == nil && (version < 0 || version >= len(h.writes)) {
		err = errGarbled
	}
	s := &h.sites[v.target]
	if s.reading.add(h.now()-began.at, h.Poll, err); err != nil {
		h.writes[len(h.writes)-1].failedReads++
		return
	}
	v.latest, v.highest = version, max(v.highest, version)
	if h.writes[version].failed {
		return // it may have taken effect at any time since, even after later ones
	}
	s.lastRead[version] = max(s.lastRead[version], began.at)
	if version < v.highest {
		s.backwards++
	}
	if version < began.newest {
		s.stale++
		if v == h.writer {
			h.ownStale++
		}
	}
}

// converged reports whether every reader's latest read gave the last version.
func (h *history) converged() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.reachedAll(h.newest)
}

func (h *history) reachedAll(version int) bool {
	return !slices.ContainsFunc(h.readers, func(v *view) bool { return v.latest < version })
}

// windows returns, by version, how long after its write a read could begin at
// the site and still give an older one. Any older one counts, so a replica that
// is stuck is charged for all the writes that it misses.
func (h *history) windows(s site) []time.Duration {
	windows := make([]time.Duration, len(h.writes))
	var lastOlder time.Duration
	for version, w := range h.writes {
		windows[version] = max(0, lastOlder-w.ended)
		lastOlder = max(lastOlder, s.lastRead[version])
	}
	return windows
}

// tally counts calls of one kind.
type tally struct {
	calls, failed int
	took, longest time.Duration // by those that succeeded
	up, down      time.Duration
	lastErr       error
}

// add weighs a call by the time until the next can start. By count, an outage
// in which calls hang would hardly show.
func (t *tally) add(took, period time.Duration, err error) {
	t.calls++
	if err != nil {
		t.failed, t.down, t.lastErr = t.failed+1, t.down+max(took, period), err
		return
	}
	t.took, t.longest, t.up = t.took+took, max(t.longest, took), t.up+max(took, period)
}

func (t *tally) merge(other tally) {
	t.calls, t.failed = t.calls+other.calls, t.failed+other.failed
	t.took, t.longest = t.took+other.took, max(t.longest, other.longest)
	t.up, t.down = t.up+other.up, t.down+other.down
}
