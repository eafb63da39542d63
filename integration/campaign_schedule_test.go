package integration

import (
	"cmp"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

// A schedule keeps to what a cluster is promised to survive. Processes, links and
// space may go in any number, since they all come back. What destroys stored bytes
// strikes within one site, once for each kind, and a round ends with all mended.
// Failovers and recovery are left out: they may take back what was acknowledged.
type schedule []fault

type fault struct {
	kind     *faultKind
	at, hold time.Duration
	seats    []int
	choice   int // picks among the kind's variants
}

type faultKind struct {
	name    string
	victims victims
	weight  int // in a random schedule
	inflict func(*campaign, fault)
}

type victims int

const (
	nobodyInParticular victims = iota
	anySeats
	oneCoreSeat // that no other such fault of the round has
	oneDoomedSeat
)

var faultKinds = []*faultKind{
	{"kill", anySeats, 5, eachSeat((*campaign).kill)},
	{"restart", anySeats, 2, eachSeat((*campaign).restart)},
	{"pause", anySeats, 4, eachSeat((*campaign).pause)},
	{"cut both ways", anySeats, 4, (*campaign).cutBothWays},
	{"cut one way", anySeats, 3, (*campaign).cutOneWay},
	{"firewall", anySeats, 2, (*campaign).firewall},
	{"fill the disk", anySeats, 3, eachSeat((*campaign).fillDisk)},
	{"flip bits", oneDoomedSeat, 3, eachSeat((*campaign).flipBits)},
	{"lose for good", oneDoomedSeat, 1, eachSeat((*campaign).lose)},
	{"replace", oneCoreSeat, 1, eachSeat((*campaign).replace)},
	{"move a container", nobodyInParticular, 4, (*campaign).move},
	{"change a policy", nobodyInParticular, 1, (*campaign).recode},
	{"collect", nobodyInParticular, 4, (*campaign).collect},
}

// dice are the same for one seed, round and purpose.
func (c *campaign) dice(purpose string) *rand.Rand {
	h := fnv.New64a()
	_, _ = fmt.Fprint(h, c.rounds, purpose) // a hash takes anything
	return rand.New(rand.NewPCG(c.seed, h.Sum64()))
}

func pick[T any](dice *rand.Rand, from ...T) T { return from[dice.IntN(len(from))] }

// everyFault has each kind once.
func everyFault(dice *rand.Rand) schedule { return plan(dice, faultKinds, 8*time.Second) }

func someFaults(dice *rand.Rand) schedule {
	var urn, kinds []*faultKind
	for _, kind := range faultKinds {
		urn = append(urn, slices.Repeat([]*faultKind{kind}, kind.weight)...)
	}
	for count := 4 + dice.IntN(10); len(kinds) < count; {
		if kind := pick(dice, urn...); kind.victims <= anySeats || !slices.Contains(kinds, kind) {
			kinds = append(kinds, kind)
		}
	}
	return plan(dice, kinds, 25*time.Second)
}

// plan has faults begin within some time.
func plan(dice *rand.Rand, kinds []*faultKind, within time.Duration) (s schedule) {
	// Leases last for 10 s, and a spare takes over after 8.
	holds := []time.Duration{200 * time.Millisecond, 2 * time.Second, 6 * time.Second, 13 * time.Second, 13 * time.Second}
	doomedSite, unused := dice.IntN(len(campaignSites)), dice.Perm(coreSeats)
	for _, kind := range kinds {
		f := fault{kind: kind, choice: dice.IntN(3600), at: time.Duration(dice.Int64N(within.Milliseconds())) * time.Millisecond}
		switch kind.victims {
		case anySeats:
			f.seats, f.hold = someSeats(dice), pick(dice, holds...)
		case oneCoreSeat, oneDoomedSeat:
			i := slices.IndexFunc(unused, func(seat int) bool { return kind.victims == oneCoreSeat || seat/seatsPerSite == doomedSite })
			f.seats = []int{unused[i]}
			unused = slices.Delete(unused, i, i+1)
		}
		s = append(s, f)
	}
	slices.SortStableFunc(s, func(a, b fault) int { return cmp.Compare(a.at, b.at) })
	return s
}

// someSeats are one, those of a site, or any but not all.
func someSeats(dice *rand.Rand) []int {
	switch roll := dice.IntN(10); {
	case roll < 5:
		return []int{dice.IntN(allSeats)}
	case roll < 7:
		first := seatsPerSite * dice.IntN(len(campaignSites))
		return []int{first, first + 1, first + 2}
	case roll < 9:
		return dice.Perm(allSeats)[:2]
	default:
		return dice.Perm(allSeats)[:3+dice.IntN(allSeats-3)]
	}
}

func (s schedule) has(kind string) bool {
	return slices.ContainsFunc(s, func(f fault) bool { return f.kind.name == kind })
}

// length is how long it takes if no fault waits for another.
func (s schedule) length() (d time.Duration) {
	for _, f := range s {
		d = max(d, f.at+f.hold)
	}
	return d
}

func (f fault) String() string {
	text := fmt.Sprintf("%s (variant %d)", f.kind.name, f.choice)
	if f.seats != nil {
		text += fmt.Sprint(", seats ", f.seats)
	}
	if f.hold > 0 {
		text += fmt.Sprint(", for ", f.hold)
	}
	return text
}

func (s schedule) String() string {
	var text strings.Builder
	for _, f := range s {
		fmt.Fprintf(&text, "%6.1f s  %v\n", f.at.Seconds(), f)
	}
	return text.String()
}
