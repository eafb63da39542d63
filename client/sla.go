package client

import (
	"time"

	"github.com/fluidfs/fluidfs/internal/sla"
)

// Consistency is what a read in a session guarantees: one of the constants, or
// the result of [Bounded]. A write to a directory counts for all that is below
// it, and a write to an entry for the directories above.
type Consistency int64

const (
	// Strong sees every write that was committed before the read began.
	Strong = Consistency(sla.Strong)
	// Causal sees whatever the session has written or read, at any path, and
	// whatever had been committed that those writers had seen.
	Causal = Consistency(sla.Causal)
	// ReadMyWrites sees what the session has written to the path.
	ReadMyWrites = Consistency(sla.ReadMyWrites)
	// Monotonic sees nothing older than the session has read at the path.
	Monotonic = Consistency(sla.Monotonic)
	// Eventual sees whatever the node has.
	Eventual = Consistency(sla.Eventual)
)

// Bounded sees every write that was committed more than staleness before the
// read began. It does not need the clocks of the machines to agree.
func Bounded(staleness time.Duration) Consistency { return Consistency(sla.Bounded(staleness)) }

func (c Consistency) String() string { return sla.Consistency(c).String() }

// Choice is one outcome of a read that a program accepts.
type Choice struct {
	Consistency Consistency
	// Latency is the longest wait for the answer to begin. Zero accepts any.
	Latency time.Duration
	// Utility is what the outcome is worth, in any unit.
	Utility float64
}

// SLA is up to eight choices, the best first. A read aims at the one with the
// highest expected utility, and fails with [ErrUnmet] if it meets none. To read
// as long as any node is in reach, end with Eventual and no latency.
type SLA []Choice

// ParseSLA reads an SLA such as "strong<150ms=1,bounded(30s)<1s=0.7,eventual=0.5".
// The other consistencies are causal, read-my-writes and monotonic. Without a
// latency any will do, and without a utility it is 1.
func ParseSLA(text string) (SLA, error) {
	subs, err := sla.Parse(text)
	var agreement SLA
	for _, sub := range subs {
		agreement = append(agreement, choiceOf(sub))
	}
	return agreement, err
}

// String writes the SLA as ParseSLA reads it.
func (s SLA) String() string { return s.internal().String() }

func (s SLA) internal() sla.SLA {
	subs := make(sla.SLA, len(s))
	for rank, c := range s {
		subs[rank] = sla.Sub{Consistency: sla.Consistency(c.Consistency), Latency: c.Latency, Utility: c.Utility}
	}
	return subs
}

func choiceOf(sub sla.Sub) Choice {
	return Choice{Consistency(sub.Consistency), sub.Latency, sub.Utility}
}

// Outcome is what a read delivered. See [Report].
type Outcome struct {
	// Rank is the index in the SLA of the best choice that the read is known to
	// have met, and Met is that choice. If it met none they are -1 and zero.
	Rank int
	Met  Choice
	Node string // the address of the node that answered
	Took time.Duration
}
