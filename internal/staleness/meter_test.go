package staleness

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
)

const ms = time.Millisecond

var errDown = errors.New("down")

func TestAnInjectedDelayIsFound(t *testing.T) {
	// At the shorter interval several writes are on their way at once.
	for _, interval := range []time.Duration{2500 * ms, 250 * ms} {
		bubble.Test(t, func(t *testing.T) {
			config := usual
			config.Interval = interval
			r := new(world).measure(t.Context(), t, config, lagging(0), lagging(1000*ms), lagging(300*ms))
			wantNear(t, "the shortest window", r.Window.Min, 1000, 50)
			wantNear(t, "the longest window", r.Window.Max, 975, 25) // it never overstates
			wantConsistent(t, r.Targets[0].Seen)
			wantNear(t, "the nearer replica's window", r.Targets[2].Window.P50, 300, 15)
			if r.StaleReads == 0 || r.MonotonicReads+r.ReadYourWrites+r.OpenWindows > 0 || r.Reads.Availability != 1 || r.Interrupted {
				t.Errorf("want stale reads and nothing else amiss: %+v", r)
			}
			if want := int(config.Duration / interval); r.Writes.Count != want || len(r.Samples) != want {
				t.Errorf("%d writes and %d samples, want %d", r.Writes.Count, len(r.Samples), want)
			}
		})
	}
}

func TestASlowStrongStoreIsNotStale(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		w := &world{onWrite: func(_ int, apply func()) error {
			time.Sleep(rand.N(400 * ms))
			apply()
			time.Sleep(rand.N(400 * ms))
			return nil
		}}
		targets := w.targets(lagging(0), lagging(0))
		targets[1].Open = func() (Store, error) { return slowAnswers{replica{w, lagging(0)}}, nil }
		r, err := Measure(t.Context(), usual, targets)
		if err != nil || r.ReadYourWrites > 0 {
			t.Errorf("the run gives %v, and %d writes that were not read back", err, r.ReadYourWrites)
		}
		wantConsistent(t, r.Seen)
	})
}

// slowAnswers delivers what was true when it was asked.
type slowAnswers struct{ Store }

func (s slowAnswers) Read(ctx context.Context, dir string) ([]byte, error) {
	defer time.Sleep(700 * ms)
	return s.Store.Read(ctx, dir)
}

func TestTheWindowLastsToTheLastOldRead(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		// The new version shows at once, and the old one comes back for a while.
		r := new(world).measure(t.Context(), t, usual, lagging(0), during(3600*ms, 3800*ms, lagging(time.Second)))
		wantNear(t, "the window", r.Samples[3].Window, 800, 20)
		if want := usual.Readers * int(200*ms/usual.Poll); r.MonotonicReads != want || r.StaleReads != want || r.Window.P90 != 0 || r.ReadYourWrites != 0 {
			t.Errorf("want %d reads that go back, after one write: %+v", want, r)
		}
	})
}

func TestAWriterThatCannotReadItsWrites(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		r := new(world).measure(t.Context(), t, usual, during(1500*ms, 4500*ms, lagging(100*ms)))
		if r.ReadYourWrites != 3 || r.MonotonicReads != 0 {
			t.Errorf("want three writes that were not read back: %+v", r)
		}
	})
}

func TestAStuckReplicaIsChargedForEveryWrite(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		stuck := func(at time.Duration) (time.Duration, error) { return max(0, at-6500*ms), nil }
		r := new(world).measure(t.Context(), t, usual, lagging(0), stuck)
		if r.OpenWindows != 3 || r.Samples[6].Open || !r.Samples[7].Open {
			t.Fatalf("want the last three windows open: %+v", r)
		}
		for _, s := range r.Samples[7:] {
			wantNear(t, "the end of an open window", s.At+s.Window, r.Elapsed, 20)
		}
	})
}

func TestAnOutageWeighsTheSameWhetherCallsFailOrHang(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		var hung atomic.Int32
		hang := func(at time.Duration) (time.Duration, error) {
			hung.Add(1)
			time.Sleep(6*time.Second - at)
			return 0, errDown
		}
		fail := func(time.Duration) (time.Duration, error) { return 0, errDown }
		config := usual
		config.Timeout = 100 * ms
		r := new(world).measure(t.Context(), t, config, lagging(0), during(2000*ms, 6000*ms, fail), during(2000*ms, 6000*ms, hang))
		for i, want := range []float64{1, 0.6, 0.6} {
			wantNear(t, "the availability", r.Targets[i].Reads.Availability, want, 0.02)
		}
		wantConsistent(t, r.Seen)
		if got := r.Targets[2].Reads.LastError; int(hung.Load()) != usual.Readers || got != "no answer within 100ms" {
			t.Errorf("%d calls hung, want one for each reader; the last error is %q", hung.Load(), got)
		}
		if r.Samples[0].FailedReads > 0 || r.Samples[3].FailedReads == 0 {
			t.Errorf("the samples misplace the outage: %+v", r.Samples)
		}
	})
}

func TestAFailedWriteMayLandLate(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		w := &world{onWrite: func(n int, apply func()) error {
			if n == 4 {
				time.AfterFunc(1500*ms, apply)
				return errDown
			}
			apply()
			return nil
		}}
		r := w.measure(t.Context(), t, usual, lagging(0), lagging(0))
		wantConsistent(t, r.Seen)
		if r.Writes.Failed != 1 || r.Writes.Availability != 0.9 || !r.Samples[3].Failed {
			t.Errorf("want the fourth of ten writes to have failed: %+v", r)
		}
	})
}

func TestAnInterruptedRunReportsAndCleansUp(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		w := &world{onWrite: func(n int, apply func()) error {
			if n == 3 {
				cancel()
				time.Sleep(500 * ms)
			}
			apply()
			return nil
		}}
		r := w.measure(ctx, t, usual, lagging(0), lagging(200*ms))
		if !r.Interrupted || r.Writes.Count != 3 || r.Writes.Failed+r.Reads.Failed > 0 || r.OpenWindows != 1 {
			t.Errorf("want three writes, the last one open, and no failure: %+v", r)
		}
	})
}

func TestAWriterThatHangsIsLeftBehind(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		w := &world{onWrite: func(n int, apply func()) error {
			if apply(); n == 5 {
				<-t.Context().Done()
			}
			return nil
		}}
		r, err := Measure(t.Context(), usual, w.targets(lagging(0)))
		if err != nil || r.Writes.Failed != 6 || !strings.Contains(r.Leftover, "may be left at replica0") {
			t.Errorf("want six failed writes, and word of what is left: %v, %+v", err, r)
		}
	})
}

func TestARunThatCannotStartLeavesNothing(t *testing.T) {
	for want, prepare := range map[string]func(*Config, *world, context.CancelFunc){
		"replica1: what was written at replica0": func(*Config, *world, context.CancelFunc) {},
		"interrupted":                            func(_ *Config, _ *world, cancel context.CancelFunc) { time.AfterFunc(time.Second, cancel) },
		"above zero":                             func(c *Config, _ *world, _ context.CancelFunc) { c.Poll = 0 },
		"at most 100000 writes":                  func(c *Config, _ *world, _ context.CancelFunc) { c.Duration = 1000 * time.Hour },
		"--readers must be from 1 to 512":        func(c *Config, _ *world, _ context.CancelFunc) { c.Readers = 513 },
		"writing at replica0: permission denied": func(_ *Config, w *world, _ context.CancelFunc) {
			w.onWrite = func(int, func()) error { return fs.ErrPermission }
		},
	} {
		bubble.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			config, w := usual, new(world)
			prepare(&config, w, cancel)
			_, err := Measure(ctx, config, w.targets(lagging(0), lagging(time.Hour)))
			if err == nil || !strings.Contains(err.Error(), want) || !w.empty() {
				t.Errorf("the run gives %v, want %q; cleaned up: %v", err, want, w.empty())
			}
		})
	}
}

func TestContentThatWasNeverWrittenIsAFailure(t *testing.T) {
	torn := append(record(1)[:10], record(2)[10:]...)
	for _, data := range [][]byte{nil, torn, record(-1), record(99), append(record(1), 0)} {
		bubble.Test(t, func(t *testing.T) {
			w := new(world)
			w.onWrite = func(n int, apply func()) error {
				if apply(); n == 3 {
					w.mu.Lock()
					defer w.mu.Unlock()
					w.applied[n].data = data
				}
				return nil
			}
			config := usual
			config.Duration = 4 * time.Second
			r := w.measure(t.Context(), t, config, lagging(0))
			if wantConsistent(t, r.Seen); r.Targets[0].Reads.LastError != errGarbled.Error() {
				t.Errorf("reading %q gives %+v", data, r.Targets[0].Reads)
			}
		})
	}
}

func TestPercentiles(t *testing.T) {
	var values []time.Duration
	for _, i := range rand.Perm(200) {
		values = append(values, time.Duration(i+1)*ms)
	}
	if got, want := percentiles(values), (Percentiles{1, 100, 180, 198, 200}); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}
