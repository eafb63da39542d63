package staleness

import (
	"context"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"testing"
	"time"
)

// world is a replicated store in memory: the paper's MiniStorage.
type world struct {
	start time.Time
	// onWrite, if set, is given the write's number and the means to apply it.
	onWrite func(n int, apply func()) error

	mu      sync.Mutex
	applied []applied
	writes  int
}

type applied struct {
	at   time.Time
	data []byte
}

// behaviour says how far behind a read is that comes some time into the run. It
// may also fail, or block.
type behaviour func(at time.Duration) (lag time.Duration, err error)

func lagging(lag time.Duration) behaviour {
	return func(time.Duration) (time.Duration, error) { return lag, nil }
}

// during is b for a while, and up to date otherwise.
func during(from, to time.Duration, b behaviour) behaviour {
	return func(at time.Duration) (time.Duration, error) {
		if at < from || at >= to {
			return 0, nil
		}
		return b(at)
	}
}

var usual = Config{Duration: 10 * time.Second, Interval: time.Second, Readers: 2, Poll: 20 * time.Millisecond, Timeout: time.Second, Wait: 5 * time.Second}

func (w *world) targets(behaviours ...behaviour) (targets []Target) {
	w.start = time.Now()
	for i, b := range behaviours {
		targets = append(targets, Target{fmt.Sprint("replica", i), func() (Store, error) { return replica{w, b}, nil }})
	}
	return targets
}

// measure also checks that the run leaves nothing.
func (w *world) measure(ctx context.Context, t *testing.T, config Config, behaviours ...behaviour) Report {
	t.Helper()
	r, err := Measure(ctx, config, w.targets(behaviours...))
	if err != nil || r.Leftover != "" || !w.empty() {
		t.Fatalf("the run gives %v and %q; cleaned up: %v", err, r.Leftover, w.empty())
	}
	return r
}

func (w *world) empty() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.applied) == 0
}

type replica struct {
	*world
	behaviour behaviour
}

func (replica) Check(context.Context) error { return nil }

func (r replica) Write(_ context.Context, _ string, data []byte) error {
	r.mu.Lock()
	n := r.writes
	r.writes++
	r.mu.Unlock()
	apply := func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.applied = append(r.applied, applied{time.Now(), data})
	}
	if r.onWrite != nil {
		return r.onWrite(n, apply)
	}
	apply()
	return nil
}

func (r replica) Read(context.Context, string) ([]byte, error) {
	lag, err := r.behaviour(time.Since(r.start))
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, a := range slices.Backward(r.applied) {
		if time.Since(a.at) >= lag {
			return a.data, nil
		}
	}
	return nil, fs.ErrNotExist
}

func (r replica) Remove(context.Context, string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.applied = nil
	return nil
}

func wantNear[T ~float64](t *testing.T, what string, got, want, margin T) {
	t.Helper()
	if got < want-margin || got > want+margin {
		t.Errorf("%s is %v, want %v within %v", what, got, want, margin)
	}
}

func wantConsistent(t *testing.T, s Seen) {
	t.Helper()
	if s.Window != (Percentiles{}) || s.StaleReads+s.MonotonicReads > 0 || s.Reads.Count == s.Reads.Failed {
		t.Errorf("the readers saw %+v, want reads and none of them stale", s)
	}
}
