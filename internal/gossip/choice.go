package gossip

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// patience is how many choices, for each group that there is, may pass a group by.
const patience = 16

// candidate is a peer that is up.
type candidate struct {
	Member
	rtt time.Duration
}

// group is what must not be starved: the edges of a site, or its core nodes.
type group struct {
	site string
	core bool
}

func (m Member) group() group { return group{m.Site, m.Core} }

// chooser picks the peer of each round. It has no clock: the same seed,
// candidates and rewards give the same choices.
type chooser struct {
	random  *rand.Rand
	choices uint64
	arms    map[ident.Node]arm
	// The number of the last choice that fell on each.
	peerTurns  map[ident.Node]uint64
	groupTurns map[group]uint64
}

func newChooser(seed uint64) *chooser {
	return &chooser{
		random: rand.New(rand.NewPCG(seed, 0)),
		arms:   map[ident.Node]arm{}, peerTurns: map[ident.Node]uint64{}, groupTurns: map[group]uint64{},
	}
}

// choose returns one of the candidates, of which there must be some. Whatever
// the settings, each of g groups that stay candidates gets at least one of any
// (patience+1)*g choices in a row.
func (c *chooser) choose(self Member, candidates []candidate, settings Settings) Member {
	c.choices++
	chosen, starved := c.starved(candidates)
	if !starved {
		chosen = c.prefer(self, candidates, settings)
	}
	c.peerTurns[chosen.ID], c.groupTurns[chosen.group()] = c.choices, c.choices
	return chosen.Member
}

// starved returns the peer that has waited longest in the group that has, and
// whether that is too long.
func (c *chooser) starved(candidates []candidate) (candidate, bool) {
	groups := map[group]bool{}
	for _, p := range candidates {
		groups[p.group()] = true
	}
	p := slices.MinFunc(candidates, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(c.groupTurns[a.group()], c.groupTurns[b.group()]), c.byTurn(a, b))
	})
	return p, c.choices-c.groupTurns[p.group()] > patience*uint64(len(groups))
}

func (c *chooser) byTurn(a, b candidate) int {
	return cmp.Compare(c.peerTurns[a.ID], c.peerTurns[b.ID])
}

func byDistance(a, b candidate) int { return cmp.Compare(a.rtt, b.rtt) }

// prefer draws a class of peers, and then one of the class.
func (c *chooser) prefer(self Member, candidates []candidate, settings Settings) candidate {
	class := c.draw(candidates, settings.PSync, func(p candidate) bool { return p.Core })
	switch {
	case class[0].Core && self.Core:
		// They meet to compare blobs, which each has to do with every other.
		return slices.MinFunc(class, c.byTurn)
	case class[0].Core:
		return slices.MinFunc(class, byDistance)
	}
	class = c.draw(class, settings.PLocal, func(p candidate) bool { return p.Site == self.Site })
	c.random.Shuffle(len(class), func(i, j int) { class[i], class[j] = class[j], class[i] })
	strategy := settings.Strategy
	if c.random.Float64() < strategy.epsilon(c.choices) {
		return class[0]
	}
	return slices.MaxFunc(class, func(a, b candidate) int {
		return cmp.Compare(strategy.value(c.arms[a.ID]), strategy.value(c.arms[b.ID]))
	})
}

// draw returns, with the given chance, the candidates that pass a test, and
// else the others. It never returns an empty side.
func (c *chooser) draw(candidates []candidate, chance float64, test func(candidate) bool) []candidate {
	wanted := c.random.Float64() < chance
	side := slices.DeleteFunc(slices.Clone(candidates), func(p candidate) bool { return test(p) != wanted })
	if len(side) == 0 {
		return slices.Clone(candidates)
	}
	return side
}

// learn records the reward of a round.
func (c *chooser) learn(peer ident.Node, reward float64) {
	a := c.arms[peer]
	a.learn(reward)
	c.arms[peer] = a
}

// hear records what a peer says that it earns.
func (c *chooser) hear(peer ident.Node, earnings float64) {
	a := c.arms[peer]
	a.earnings = earnings
	c.arms[peer] = a
}

func (c *chooser) forget(peer ident.Node) {
	delete(c.arms, peer)
	delete(c.peerTurns, peer)
}
