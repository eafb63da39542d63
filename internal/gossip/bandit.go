package gossip

import (
	"math"
	"time"
)

const (
	greedyEpsilon     = 0.2
	forgettingEpsilon = 0.1
	// Each peer that calls says what it earns, so there is less to explore.
	cooperativeEpsilon = 0.02

	// The weight of the latest round in a peer's recent reward, and of the
	// latest interval in a node's earnings.
	recentWeight   = 0.05
	earningsWeight = 0.02

	// leastReward lets earnings tell apart peers that have given nothing lately.
	leastReward = 0.01
)

// phase is one direction of a round.
type phase struct {
	ops     int
	latency time.Duration // of its first call
	made    bool          // there is no push if there is nothing to send
}

// reward is at most 0.5, so that a round's is at most 1.
func (p phase) reward() (r float64) {
	for _, term := range [...]struct {
		holds bool
		worth float64
	}{
		{p.ops >= 1, 0.25},
		{p.ops > 1, 0.05},
		{p.latency <= 5*time.Millisecond, 0.10},
		{p.latency <= 100*time.Millisecond, 0.10},
	} {
		if p.made && term.holds {
			r += term.worth
		}
	}
	return r
}

// arm is what rounds with one peer have taught. Every strategy learns all of
// it, so that a change of strategy starts from experience.
type arm struct {
	rounds       uint64
	mean, recent float64
	earnings     float64 // as the peer last gave them
}

func (a *arm) learn(reward float64) {
	a.rounds++
	share := 1 / float64(a.rounds)
	a.mean += (reward - a.mean) * share
	a.recent += (reward - a.recent) * max(share, recentWeight)
}

// epsilon returns the chance that a node's nth choice is left to luck.
func (s Strategy) epsilon(n uint64) float64 {
	switch s {
	case Uniform:
		return 1
	case Greedy:
		return greedyEpsilon
	case Annealing:
		return 1 / math.Log(float64(n)+math.E)
	case Forgetting:
		return forgettingEpsilon
	default:
		return cooperativeEpsilon
	}
}

// value ranks an arm. One that was never tried comes first.
func (s Strategy) value(a arm) float64 {
	switch {
	case a.rounds == 0:
		return math.Inf(1)
	case s == Forgetting:
		return a.recent
	case s == Cooperative:
		// A write crosses a star in two rounds, and a random graph in a number that
		// grows with its size. But a node's own rewards cannot lead it to a star: each
		// op reaches it once whomever it asks. Earnings can, since whoever is asked
		// more has more news, and so earns more.
		return math.Sqrt(a.recent+leastReward) * a.earnings
	default:
		return a.mean
	}
}
