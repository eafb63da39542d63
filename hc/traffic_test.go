package hc

import (
	"math/rand/v2"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// rivals are two sites, a and b, that use the top container.
type rivals struct {
	traffic
	counts [2]uint64
}

// pass returns the busiest site after each has made some more accesses.
func (r *rivals) pass(a, b uint64) string {
	for i, more := range []uint64{a, b} {
		r.counts[i] += more
		r.hear(Node{ID: ident.Node(i + 1), Site: "ab"[i : i+1]}, map[GroupID]uint64{ident.Top: r.counts[i]})
	}
	return r.endWindow()[ident.Top]
}

func TestBusiestSite(t *testing.T) {
	r := rivals{traffic: newTraffic(), counts: [2]uint64{0, 1e9}}
	expect := func(what string, a, b uint64, want string) {
		t.Helper()
		for i, site := range want {
			if got := r.pass(a, b); got != string(site) && (got != "" || site != '-') {
				t.Fatalf("%s: window %d went to %q, want %q", what, i, got, want)
			}
		}
	}
	expect("the past does not count", 0, 5, "----"+"-b")
	expect("a shift", 100, 10, "---aa")
	r.counts[0] = 0
	expect("a restart", 100, 10, "aa")
	expect("a narrow majority", 1000, 600, "--------")
	expect("a burst", 0, 1e6, "---")
	expect("a trickle", 0, windowAccesses-1, "------------")

	r.hear(Node{ID: 2, Site: "b"}, nil)
	if r.pass(0, 0); len(r.leads) > 0 {
		t.Error("a counter that was left out for a while was counted again")
	}
	if r.prune(Epoch{Nodes: []Node{{ID: 1}}}); len(r.counters) != 1 || len(r.counters[1]) != 0 {
		t.Errorf("kept %v", r.counters)
	}
}

func TestEvenLoadHasNoBusiestSite(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	for _, most := range []int{6, 12, 24, 100} {
		r := rivals{traffic: newTraffic()}
		for window := range 10_000 {
			var made [2]uint64
			for range rng.IntN(most) {
				made[rng.IntN(2)]++
			}
			if site := r.pass(made[0], made[1]); site != "" {
				t.Fatalf("with up to %d accesses a window, %s won window %d", most, site, window)
			}
		}
	}
}
