package cpaxos

import (
	"cmp"
	"slices"
	"time"
)

const (
	// noise is a difference between round trips that means nothing.
	noise = 5 * time.Millisecond
	// An answer is overdue after three round trips, leeway, and its bytes' time at slowRate.
	leeway   = 250 * time.Millisecond
	slowRate = 512 << 10 // bytes a second
)

// distance is how far away a bucket has seemed.
type distance struct {
	place   int
	trip    time.Duration
	suspect bool
}

// ranking has the nearest bucket first, and the suspect ones last.
type ranking []distance

func (l *Log) rank(v verb) ranking {
	var sound, suspect ranking
	for _, r := range l.remotes {
		if d := r.distance(v); d.suspect {
			suspect = append(suspect, d)
		} else {
			sound = append(sound, d)
		}
	}
	slices.SortStableFunc(sound, func(a, b distance) int { return cmp.Compare(a.trip, b.trip) })
	return append(sound, suspect...)
}

// majorityTrip is the unit of waiting for others, and is never zero.
func (l *Log) majorityTrip() time.Duration {
	return l.rank(writing)[l.quorums.majority-1].trip + time.Millisecond
}

// favoursFast reports whether one round with a fast quorum beats two with a majority.
func (r ranking) favoursFast(q quorums) bool {
	far := r[q.fast-1]
	return q.fast == q.majority || !far.suspect && far.trip <= 2*r[q.majority-1].trip+noise
}

// plan says whom a round asks, and when.
type plan struct {
	order    ranking
	first    int                       // are asked at the start, and the rest as needed
	least    int                       // answers, without which the round fails
	delays   [maxBuckets]time.Duration // by place, for the first
	patience time.Duration
}

// plan is for a round that hopes for the nearest few, and carries so many bytes to each.
func (r ranking) plan(few, bytes int) plan {
	return plan{order: r, first: few, least: few,
		patience: 3*r[few-1].trip + leeway + time.Duration(bytes)*time.Second/slowRate}
}

// toAll asks every bucket at the start, and needs only some to answer.
func (p plan) toAll(least int) plan {
	p.first, p.least = len(p.order), least
	return p
}

// stagger holds back the requests to the nearer of the first few, so that all
// arrive together. Of two rival rounds one then tends to be first everywhere,
// where each would have taken the buckets near to it and neither a quorum. No
// answer comes later than that of the farthest does anyway.
func (p plan) stagger() plan {
	if far := p.order[p.first-1]; !far.suspect {
		for _, d := range p.order[:p.first] {
			if d.trip > 0 {
				p.delays[d.place] = (far.trip - d.trip) / 2
			}
		}
	}
	return p
}

// planVotes is the plan of a round with the acceptors.
func (l *Log) planVotes(v verb, quorum, bytes int) plan {
	p := l.rank(v).plan(quorum, bytes)
	if l.staggered {
		return p.stagger()
	}
	return p
}
