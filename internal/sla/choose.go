package sla

import "time"

// Route is one way to read: from some node's replica as it is, or after that
// node has caught up with the container's leader.
type Route struct {
	Latency *Window
	// Holds estimates the chance that the replica meets a guarantee between
	// Strong and Eventual. It is nil for a route that catches up, and so meets all.
	Holds func(Consistency) float64
}

// Choice is a route, by its index, and the rank that it aims at.
type Choice struct{ Route, Rank int }

// Choose returns the route and the outcome with the highest expected utility,
// for a read that has already taken spent. Among equals it takes the likelier,
// which matters to outcomes that are worth nothing, and then the closer. It
// fails only if no route could possibly meet any outcome.
func (s SLA) Choose(routes []Route, spent time.Duration) (choice Choice, ok bool) {
	var best prospect
	for rank, sub := range s {
		if spent >= sub.Limit() {
			continue
		}
		for i, route := range routes {
			if route.Holds != nil && sub.Consistency == Strong {
				continue
			}
			chance := route.Latency.Within(sub.Limit() - spent)
			if route.Holds != nil && sub.Consistency != Eventual {
				chance *= route.Holds(sub.Consistency)
			}
			if p := (prospect{chance * sub.Utility, chance, route.Latency.Mean()}); !ok || p.beats(best) {
				best, choice, ok = p, Choice{i, rank}, true
			}
		}
	}
	return choice, ok
}

type prospect struct {
	utility, chance float64
	latency         time.Duration
}

func (p prospect) beats(other prospect) bool {
	switch {
	case p.utility != other.utility:
		return p.utility > other.utility
	case p.chance != other.chance:
		return p.chance > other.chance
	}
	return p.latency < other.latency
}
