package client

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/sla"
)

// The experiments of Terry et al., "Consistency-Based Service Level Agreements
// for Cloud Storage" (SOSP 2013), section 5.

const (
	shoppingCart  = "read-my-writes<300ms=1,eventual<300ms=0.5"
	passwordCheck = "strong<150ms=1,eventual<150ms=0.5,strong<1s=0.25"

	keys          = 10_000
	opsPerSession = 400
)

const (
	us = iota
	england
	india
	china // which has no node
)

var (
	places     = []string{"US", "England", "India", "China"}
	closest    = []int{us, england, india, us}
	roundTrips = [][]time.Duration{
		us:      {1 * ms, 147 * ms, 287 * ms},
		england: {147 * ms, 1 * ms, 435 * ms},
		india:   {287 * ms, 435 * ms, 1 * ms},
		china:   {160 * ms, 307 * ms, 181 * ms},
	}
)

// paperWorld has its primary in England, and secondaries that pull once a minute,
// India some time after the US.
func paperWorld(t *testing.T, apart time.Duration) *world {
	w := newWorld(3, england, func(a, b int) time.Duration { return roundTrips[a][b] })
	w.secondariesStayPut = true
	for node, phase := range map[int]time.Duration{us: 0, india: apart} {
		go func() {
			// The microsecond keeps a pull from tying with a request.
			for wait := phase + time.Microsecond; pass(t.Context(), wait) == nil; wait = time.Minute {
				w.locked(func() { w.containers[0].pull(node) })
			}
		}()
	}
	return w
}

// experiment is equal numbers of Puts and Gets, in some sessions.
type experiment struct {
	sla      string
	sessions int
	draw     func(*rand.Rand) (key int)
	apart    time.Duration // between the secondaries' pulls
}

func uniform(r *rand.Rand) int { return r.IntN(keys) }

// skewed is like YCSB's scrambled Zipfian: ranks up to 10^10, with an exponent
// near 1, folded onto the keys. The hottest key gets 4% of the operations.
func skewed(r *rand.Rand) int {
	const theta, ranks = 0.99, 1e10
	low, high := math.Pow(0.56, 1-theta), math.Pow(ranks, 1-theta)
	return int(int64(math.Pow(low+r.Float64()*(high-low), 1/(1-theta))+0.44) % keys)
}

var strategies = []string{"SLA", "primary", "random", "closest", "hindsight"}

// utilities returns each strategy's average utility. Whenever the client makes a
// Get, the same one is made at every node, so that all strategies meet the same lag.
// Hindsight takes the best of those, which no choice of a node could beat.
func utilities(t *testing.T, e experiment, place int) (averages [5]float64) {
	bubble.Test(t, func(t *testing.T) {
		c := paperWorld(t, e.apart).client(t, func(node int) time.Duration { return roundTrips[place][node] }, us, england, india)
		// The first read of a new client sets off its measurements.
		delivered(t, begin(t, c, e.sla), "/first")
		time.Sleep(2 * time.Second)

		type get struct {
			chosen float64
			at     [3]float64
			random int
		}
		var gets []*get
		var rivals sync.WaitGroup
		random := rand.New(rand.NewPCG(1, 1))
		for range e.sessions {
			s := begin(t, c, e.sla)
			for range opsPerSession {
				path := fmt.Sprint("/", e.draw(random))
				if random.IntN(2) == 0 {
					_, err := s.Put(t.Context(), path, nil)
					must(t, err)
					continue
				}
				g := &get{random: random.IntN(3)}
				for node := range g.at {
					rivals.Go(func() { g.at[node] = delivered(t, pinned(s, node), path) })
				}
				g.chosen, gets = delivered(t, s, path), append(gets, g)
			}
		}
		rivals.Wait()
		for _, g := range gets {
			for i, utility := range [...]float64{g.chosen, g.at[england], g.at[g.random], g.at[closest[place]], slices.Max(g.at[:])} {
				averages[i] += utility
			}
		}
		for i := range averages {
			averages[i] /= float64(len(gets))
		}
	})
	return averages
}

// pinned returns the same session, with one node to read from: strongly if it is
// the primary, and otherwise as it is.
func pinned(s *Client, place int) *Client {
	n := s.cluster.nodes[place]
	m := newMonitor([]*node{n})
	m.gauge(route{n, place == england}, 0).Add(time.Now(), 0)
	m.gauge(route{n, place != england}, 0).Add(time.Now(), sla.Forever)
	return &Client{&cluster{life: s.cluster.life, monitor: m}, s.session}
}

func delivered(t *testing.T, s *Client, path string) float64 {
	var outcome Outcome
	_, _, err := s.Get(t.Context(), path, Report(&outcome))
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, ErrUnmet) {
		t.Error(err)
	}
	return outcome.Met.Utility
}

func compare(t *testing.T, e experiment, atLeast [4]float64) {
	for place, name := range places {
		got := utilities(t, e, place)
		line := fmt.Sprintf("%-8s", name)
		for i, strategy := range strategies {
			line += fmt.Sprintf("  %s %.3f", strategy, got[i])
		}
		t.Log(line)
		if got[0] < atLeast[place] || got[0] < slices.Max(got[:4]) || got[0] < got[4]-0.005 {
			t.Errorf("%s: want %.2f or more under the SLA, no less than by any fixed strategy, and about as much as with hindsight", name, atLeast[place])
		}
	}
}

func TestUtilityOfShoppingCart(t *testing.T) { // Table 1
	compare(t, experiment{shoppingCart, 2, uniform, 0}, [4]float64{1, 1, 0.98, 0.98})
}

func TestUtilityOfShoppingCartWithHotKeys(t *testing.T) {
	compare(t, experiment{shoppingCart, 2, skewed, 0}, [4]float64{1, 1, 0.96, 0.96})
}

// Only here does the farther secondary ever have what the closer one lacks.
func TestUtilityOfShoppingCartWithHotKeysAndStaggeredPulls(t *testing.T) {
	compare(t, experiment{shoppingCart, 2, skewed, 30 * time.Second}, [4]float64{1, 1, 0.96, 0.96})
}

func TestUtilityOfPasswordCheck(t *testing.T) { // Table 2
	compare(t, experiment{passwordCheck, 1, uniform, 0}, [4]float64{0.99, 1, 0.5, 0.25})
}

// Figure 13: 300 ms are added to the primary and then to the local node, and are
// taken away again. The client in the US must settle on the best that is left.
func TestUtilityAdaptsToLatency(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		var added [3]atomic.Int64
		c := paperWorld(t, 0).client(t, func(node int) time.Duration {
			return roundTrips[us][node] + time.Duration(added[node].Load())
		}, us, england, india)
		s := begin(t, c, passwordCheck)
		for _, phase := range []struct {
			name          string
			node          int
			added, within time.Duration
			utility       float64
		}{
			{"at first", england, 0, 2 * time.Second, 1},
			{"slow primary", england, 300 * ms, 10 * time.Second, 0.5},
			{"slow local node too", us, 300 * ms, 10 * time.Second, 0.25},
			{"local node back", us, 0, 30 * time.Second, 0.5},
			{"primary back", england, 0, 30 * time.Second, 1},
		} {
			added[phase.node].Store(int64(phase.added))
			var settled time.Duration
			worst := 1.0
			for began := time.Now(); time.Since(began) < time.Minute; time.Sleep(150 * ms) {
				got := delivered(t, s, "/key")
				if worst = min(worst, got); got != phase.utility {
					settled = time.Since(began)
				}
			}
			t.Logf("%-20s utility %.2f after %.1f s, and never below %.2f", phase.name, phase.utility, settled.Seconds(), worst)
			if settled > phase.within || worst < 0.25 {
				t.Errorf("%s: want that within %v, and no read that fails", phase.name, phase.within)
			}
		}
	})
}
