package hc

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/bubble"
)

// quickSeeds is how many seeds run without the -seeds flag.
const quickSeeds = 2

// leastCounts is what a history must have in it to be worth checking. A storm
// lasts until it has, and fails if it never does.
var leastCounts = map[string]int{
	"calls": 250, "calls at the edge": 10, "calls left pending": 5, "resends": 50,
	"stat": 30, "list": 30, "create": 10, "remove": 10, "rename": 10, "write": 10,
	"renames between containers": 8, "doubts that a bystander met": 10, "aborts sent": 2,
	"moves": 10, "moves overtaken": 1, "reads that raced a move": 8, "changes of voters": 2,
	"crashes": 5, "snapshots": 3,
}

func (r *fsRun) hasEnough() bool {
	for what, least := range leastCounts {
		if r.counts[what] < least {
			return false
		}
	}
	return true
}

func stormAndHeal(t *testing.T, seed uint64, enough func(*fsRun) bool) (r *fsRun) {
	simulate(t, seed, func(_ *testing.T, w *world) {
		r = newFSRun(w)
		defer r.close()
		r.storm("the history had enough in it", func() bool { return enough(r) })
		r.heal()
	})
	return r
}

func TestHistoriesAreLinearizable(t *testing.T) {
	bubble.Serial(t)
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			passed := false
			defer func() { // after a panic too
				if !passed || t.Failed() {
					t.Logf("seed %d failed. To replay it: go test ./hc -run 'TestHistoriesAreLinearizable/^%[1]d$' -seeds %d", seed, seed+1)
				}
			}()
			r := stormAndHeal(t, seed, (*fsRun).hasEnough)
			t.Log(r.counts)
			check(t, linearizable(r.history))
			passed = true
		})
	}
}

func TestHistoryReplays(t *testing.T) {
	bubble.Serial(t)
	enough := func(r *fsRun) bool {
		return r.counts["calls"] >= 40 && r.counts["moves"] >= 1 && r.counts["crashes"] >= 1
	}
	a, b := stormAndHeal(t, 1<<32, enough), stormAndHeal(t, 1<<32, enough)
	if !bytes.Equal(a.trace.Sum(nil), b.trace.Sum(nil)) || !slices.Equal(a.history, b.history) {
		t.Error("the same seed gave different traffic, or another history")
	}
}

// sabotage has a seed's storm, without the tombstone check, go on until the nodes
// diverge. It returns how, and whether the storm would have lasted that long anyway.
func sabotage(t *testing.T, seed uint64) (r *fsRun, divergence string, inTime bool) {
	simulate(t, seed, func(_ *testing.T, w *world) {
		w.ignoreTombstones, w.nodes[0].host.ignoreTombstones = true, true
		r = newFSRun(w)
		defer r.close()
		for _, n := range w.nodes {
			n.provoked = true
		}
		stopAt := math.MaxInt
		w.violation = func(format string, args ...any) {
			if divergence == "" { // there is no healing that, but clients get time to see it
				divergence, inTime, stopAt = fmt.Sprintf(format, args...), !r.hasEnough(), w.now+4*stepsPerSecond
			}
		}
		r.storm("anything was noticed", func() bool { return w.now >= stopAt })
	})
	return r, divergence, inTime
}

func TestHistoriesCatchAMissingTombstoneCheck(t *testing.T) {
	bubble.Serial(t)
	caughtInTime := false
	for seed := range uint64(quickSeeds) {
		r, divergence, inTime := sabotage(t, seed)
		caughtInTime = caughtInTime || inTime
		t.Logf("seed %d is caught by divergence (within its usual storm: %v): %s", seed, inTime, divergence)
		if errors.Is(linearizable(r.history), errNotLinearizable) {
			t.Logf("seed %d is caught by porcupine too", seed)
		}
	}
	if !caughtInTime {
		t.Error("the storms of the quick seeds are too short to notice")
	}
}
