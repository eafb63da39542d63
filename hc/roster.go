package hc

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// health is how a node has been lately. More is better.
type health uint8

const (
	dead   health = iota // down for long enough to be replaced
	down                 // down, perhaps only for a restart
	up                   // good enough for a repair
	steady               // up for long enough to be given work that could wait
)

// seat is a core node, as a candidate for voting.
type seat struct {
	id         ident.Node
	name, site string
	leaving    bool
	health     health
	load       int // how many containers it is meant to vote for
}

// roster is a set of voters. Its methods leave it as it is.
type roster []*seat

func (r roster) with(s *seat) roster { return append(slices.Clip(r), s) }

func (r roster) without(gone ...*seat) roster {
	return slices.DeleteFunc(slices.Clone(r), func(s *seat) bool { return slices.Contains(gone, s) })
}

func (r roster) count(counts func(*seat) bool) (n int) {
	for _, s := range r {
		if counts(s) {
			n++
		}
	}
	return n
}

func (r roster) at(site string) int { return r.count(func(s *seat) bool { return s.site == site }) }

func (r roster) atLeast(h health) int { return r.count(func(s *seat) bool { return s.health >= h }) }

func (r roster) quorate() bool { return r.atLeast(up) > len(r)/2 }

func (r roster) load() (sum int) {
	for _, s := range r {
		sum += s.load
	}
	return sum
}

func (r roster) addLoad(containers int) {
	for _, s := range r {
		s.load += containers
	}
}

func (r roster) sites() (sites []string) {
	for _, s := range r {
		sites = append(sites, s.site)
	}
	slices.Sort(sites)
	return slices.Compact(sites)
}

// survives returns how many sites may fail, whichever they are, and leave a
// majority.
func (r roster) survives() (failures int) {
	for left := r; len(left) > 0; failures++ {
		largest := slices.MaxFunc(left, func(a, b *seat) int { return left.at(a.site) - left.at(b.site) }).site
		left = slices.DeleteFunc(slices.Clone(left), func(s *seat) bool { return s.site == largest })
		if len(left) <= len(r)/2 {
			break
		}
	}
	return failures
}

// crowding is zero if each voter has a site to itself and the placement's site
// is among them. A shared site weighs more than a missing one.
func (r roster) crowding(p Placement) (weight int) {
	for _, s := range r {
		weight += r.at(s.site) - 1
	}
	if p.Site != "" && r.at(p.Site) == 0 {
		weight++
	}
	return weight
}

func (r roster) ids() []ident.Node {
	ids := make([]ident.Node, len(r))
	for i, s := range r {
		ids[i] = s.id
	}
	slices.Sort(ids)
	return ids
}

func (r roster) String() string {
	names := make([]string, len(r))
	for i, s := range r {
		names[i] = fmt.Sprintf("%q", s.name)
	}
	return strings.Join(names, ", ")
}
