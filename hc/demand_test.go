package hc

import (
	"math/rand/v2"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	ticksPerSecond = 10
	ticksPerHour   = 3600 * ticksPerSecond
)

// workload says how many proposals a voter makes in a tick.
type workload func(voter ident.Node, tick uint64) int

// moves runs a workload on three voters, of which the first leads to begin with,
// and returns the ticks at which the lead moves.
func moves(ticks uint64, proposals workload) (at []uint64) {
	var demands [4]demand
	leader := ident.First
	for now := range ticks {
		for voter := ident.First; voter <= 3; voter++ {
			for range proposals(voter, now) {
				demands[leader].count(voter, now)
			}
		}
		for voter := ident.First; voter <= 3 && now%periodTicks == 0; voter++ {
			if to := demands[voter].weigh(voter, now); to != 0 {
				demands[voter].restart()
				demands[to].restart()
				leader, at = to, append(at, now)
			}
		}
	}
	return at
}

func one(happens bool) int {
	if happens {
		return 1
	}
	return 0
}

func renewals(voter ident.Node, tick uint64) int { return one((tick+7*uint64(voter))%30 == 0) }

func TestDemandFollowsAWriter(t *testing.T) {
	everyQuarterSecond := func(tick uint64) int { return one(tick%5 == 0 || tick%5 == 2) }
	for start := uint64(100); start < 130; start++ {
		for name, others := range map[string]workload{
			"silence":  func(ident.Node, uint64) int { return 0 },
			"renewals": renewals,
			"a flood":  func(voter ident.Node, tick uint64) int { return 100 * one(voter == 1 && tick < start) },
		} {
			at := moves(1000, func(voter ident.Node, tick uint64) int {
				if voter == 3 && tick >= start {
					return everyQuarterSecond(tick - start)
				}
				return others(voter, tick)
			})
			// The seventh proposal comes 15 ticks after the first.
			if len(at) != 1 || at[0] > start+16 {
				t.Errorf("after %s, a writer began at tick %d and the lead moved at %v", name, start, at)
			}
		}
	}
}

func TestDemandFollowsTheFarBusierSite(t *testing.T) {
	at := moves(ticksPerHour, func(voter ident.Node, _ uint64) int { return []int{0, 1, 20, 0}[voter] })
	if len(at) != 1 || at[0] > 2*ticksPerSecond {
		t.Errorf("the lead moved at %v", at)
	}
}

func TestDemandIgnoresATrickle(t *testing.T) {
	for name, proposals := range map[string]workload{
		"renewals":            renewals,
		"one node's renewals": func(voter ident.Node, tick uint64) int { return one(voter == 2 && tick%20 == 0) },
		"rare bursts":         func(voter ident.Node, tick uint64) int { return 100 * one(voter == 2 && tick%20 == 0) },
	} {
		if at := moves(ticksPerHour, proposals); len(at) > 0 {
			t.Errorf("%s: the lead moved at %v", name, at)
		}
	}
}

func TestDemandDoesNotFlap(t *testing.T) {
	atRandom := func(perSecond float64) workload {
		rng := rand.New(rand.NewPCG(1, 0))
		return func(voter ident.Node, _ uint64) int {
			return one(voter < 3 && rng.Float64() < perSecond/ticksPerSecond)
		}
	}
	inTurns := func(ticks uint64) workload {
		return func(voter ident.Node, tick uint64) int { return 10 * one(uint64(voter) == 1+tick/ticks%2) }
	}
	for name, proposals := range map[string]workload{
		"one in 3 s at random": atRandom(0.3),
		"one a second":         atRandom(1),
		"two a second":         atRandom(2),
		"four a second":        atRandom(4),
		"nine a second":        atRandom(9),
		"turns of 0.5 s":       inTurns(5),
		"turns of 2 s":         inTurns(20),
	} {
		// Until it has cause for doubt, each of the two may yield to the other.
		if at := moves(ticksPerHour, proposals); len(at) > 2 {
			t.Errorf("%s: the lead moved %d times in an hour", name, len(at))
		}
	}
}
