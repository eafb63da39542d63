package cpaxos

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

var seeds = flag.Uint64("seeds", 9, "how many simulations to run")

func stormy(roundTrip time.Duration) buckettest.Faults {
	return buckettest.Faults{RoundTrip: roundTrip, Jitter: roundTrip, Timeout: 10 * roundTrip, Linger: 200 * roundTrip,
		LoseRequests: 0.02, LoseAnswers: 0.03, Throttle: 0.02, Double: 0.2, Late: 0.03}
}

// Each client has its own distances, buckets go down in turn, and in some runs one
// is emptied or damaged under clients that do not notice.
func TestSimulatedHistoriesAreLinearizable(t *testing.T) {
	const slots = 48
	for seed := range *seeds {
		buckets := []int{3, 5, 3, 1, 3, 5}[seed%6]
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			simulate(t, buckets, func(w *world) {
				w.join(trip)
				var calm atomic.Bool
				var down atomic.Int64
				down.Store(-1)
				connect := func(actor int) *Log {
					c, random := w.connect(trip), rand.New(rand.NewPCG(seed, uint64(actor)))
					if calm.Load() {
						return c.Log
					}
					for place, way := range c.ways {
						way.SetFaults(stormy(10*ms + time.Duration(random.Int64N(int64(trip)))))
						way.setGate(func(string, string) error {
							if down.Load() == int64(place) {
								return bucket.ErrUnavailable
							}
							return nil
						})
					}
					return c.Log
				}
				var loss sync.Once
				disturb := func(length int) {
					switch {
					case buckets == 1:
					case seed%4 < 2:
						down.Store(int64(length/6%(buckets+1)) - 1)
					case length > slots/3 && seed%8 >= 6:
						loss.Do(func() { _, _ = w.stores[0].Put(w.Context(), "votes/1-0/3", []byte{0}, bucket.Always) })
					case length > slots/3:
						loss.Do(func() { w.empty(int(seed) % buckets) })
					}
				}
				h := newHistory(w.T)
				h.play(seed, slots, trip, connect, disturb, func() { calm.Store(true) })
				if h.length() < slots {
					w.Errorf("only %d slots were chosen", h.length())
				}
				time.Sleep(time.Hour) // for the writes that linger
			})
		})
	}
}
