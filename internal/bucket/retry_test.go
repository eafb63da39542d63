package bucket_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

var stormy = buckettest.Faults{
	RoundTrip: 20 * time.Millisecond, Jitter: 50 * time.Millisecond, Timeout: 200 * time.Millisecond, Linger: 300 * time.Millisecond,
	LoseRequests: 0.1, LoseAnswers: 0.15, Throttle: 0.1, Double: 0.2, Late: 0.1,
}

// Clients add their words to one object. What a put says of itself must be true
// in the end, when every late request has arrived.
func TestARetriedPutTellsTheTruth(t *testing.T) {
	kinds := map[error]int{}
	for seed := range uint64(20) {
		bubble.Test(t, func(t *testing.T) {
			memory := buckettest.NewMemory()
			var outcomes sync.Map
			var wg sync.WaitGroup
			for client := range uint64(3) {
				link := buckettest.NewLink(memory, seed*3+client)
				link.SetFaults(stormy)
				s := bucket.Retrying(link)
				wg.Go(func() {
					for i := range 30 {
						if o, err := s.Get(t.Context(), "x", bucket.Whole); err == nil || errors.Is(err, bucket.ErrNotFound) {
							word := fmt.Sprint(client, "-", i)
							_, err = s.Put(t.Context(), "x", fmt.Append(o.Data, " ", word), bucket.IfVersion(o.Version))
							outcomes.Store(word, err)
						}
					}
				})
			}
			wg.Wait()
			time.Sleep(time.Minute)
			words := strings.Fields(string(memory.Contents()["x"]))
			for word, outcome := range outcomes.Range {
				err, _ := outcome.(error)
				for _, kind := range []error{nil, bucket.ErrConflict, bucket.ErrUnknown} {
					if errors.Is(err, kind) {
						kinds[kind]++
					}
				}
				if there := slices.Contains(words, word.(string)); there != (err == nil) && !errors.Is(err, bucket.ErrUnknown) {
					t.Fatalf("seed %d: the put of %s returned %v, and that it is there is %v", seed, word, err, there)
				} else if errors.Is(err, bucket.ErrUnknown) {
					wantOnlyUnknown(t, err)
				}
			}
		})
	}
	if len(kinds) < 3 {
		t.Fatalf("not every outcome came up: %v", kinds)
	}
}

func wantOnlyUnknown(t *testing.T, err error) {
	if errors.Is(err, bucket.ErrConflict) || errors.Is(err, bucket.ErrUnavailable) {
		t.Fatalf("%v also says that the put had no effect", err)
	}
}

func TestAnOutageIsNotRetriedCallAfterCall(t *testing.T) {
	simulate(t, func(w *world) {
		link := w.links['a']
		s := bucket.Retrying(link)
		for i, step := range []struct {
			faults   buckettest.Faults
			requests int
		}{{down, 6}, {down, 1}, {buckettest.Faults{}, 1}, {hung, 2}, {hung, 1}} {
			link.SetFaults(step.faults)
			before := link.Requests()
			if _, err := s.List(w.Context(), "", ""); (err == nil) != (i == 2) || link.Requests()-before != step.requests {
				w.Fatalf("step %d: %v after %d requests", i, err, link.Requests()-before)
			}
		}
	})
}
