package hc

import (
	"cmp"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// A source that has let a group down is its last choice for this long.
	shunTicks = 300

	// Round trips are compared in steps of this, and a working source is left
	// only for one that is nearer by a quarter and by this.
	nearerMargin = 2 * time.Millisecond
)

// candidate is a node that a group could follow.
type candidate struct {
	node         ident.Node
	up           bool
	upstream     bool
	votes        bool
	lot          uint64 // decides among equals
	rtt          time.Duration
	shunnedUntil uint64
}

func (g *Group) shun(node ident.Node) { g.source.shunned[node] = g.host.now + shunTicks }

func (g *Group) rate(node ident.Node) candidate {
	self, _ := g.host.epoch.Node(g.host.self)
	n, _ := g.host.epoch.Node(node)
	n.ID = node // which the epoch may not know yet
	return g.rateFrom(self, n)
}

func (g *Group) rateFrom(self, n Node) candidate {
	c := candidate{node: n.ID, upstream: g.upstream(self, n), votes: g.votes(n.ID), lot: g.lot(self.ID, n.ID)}
	c.rtt, c.up = g.host.network.Distance(n.ID)
	if until := g.source.shunned[n.ID]; until > g.host.now {
		c.shunnedUntil = until
	}
	return c
}

// lot is a number that every node draws alike for a pair of nodes, and that
// differs from group to group. It is the finalizer of SplitMix64.
func (g *Group) lot(a, b ident.Node) uint64 {
	x := (uint64(g.id)<<ident.NodeBits|uint64(a))<<ident.NodeBits | uint64(b)
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// upstream reports whether a node is a natural source. For a core node that is
// a voter, or an earlier node of its own site. So the log crosses the wide area
// once for each site, and followers do not feed each other in a ring. Each group
// has its own order of the nodes, so that a site's nodes share that work.
func (g *Group) upstream(self, n Node) bool {
	if g.fenced() {
		return n.ID == g.spec.Failover.From
	}
	if len(g.conf.GetVoters()) == 0 && slices.Contains(g.named, n.ID) {
		return true
	}
	return self.Edge || g.votes(n.ID) || n.Site == self.Site && g.lot(0, n.ID) < g.lot(0, self.ID)
}

// bestSource returns the nearest upstream node that is up and has not let us
// down. Failing that, any core node will do, for it may be the only one left
// that has a tombstone; and then the one whose turn it is to be tried again.
func (g *Group) bestSource() (best candidate) {
	self, _ := g.host.epoch.Node(g.host.self)
	for _, n := range g.host.epoch.Nodes {
		if n.Edge || n.ID == g.host.self {
			continue
		}
		if c := g.rateFrom(self, n); best.node == 0 || c.better(best) {
			best = c
		}
	}
	return best
}

func (c candidate) better(than candidate) bool {
	switch {
	case c.up != than.up:
		return c.up
	case c.shunnedUntil == than.shunnedUntil && c.upstream != than.upstream:
		return c.upstream
	}
	return cmp.Or(cmp.Compare(c.shunnedUntil, than.shunnedUntil), cmp.Compare(c.rtt/nearerMargin, than.rtt/nearerMargin),
		oneIf(than.votes)-oneIf(c.votes), cmp.Compare(c.lot, than.lot)) < 0
}

// displaces reports whether c is worth leaving a working source for.
func (c candidate) displaces(source candidate) bool {
	switch {
	case c.node == source.node || !c.up || c.shunnedUntil != 0:
		return false
	case !source.up:
		return true
	case c.upstream != source.upstream:
		return c.upstream
	}
	return c.rtt+nearerMargin < source.rtt*3/4
}

// makingDo reports whether the group will leave its source for a better one
// when it has stopped shunning that.
func (g *Group) makingDo() bool {
	for node := range g.source.shunned {
		c := g.rate(node)
		c.shunnedUntil = 0
		if _, known := g.host.epoch.Node(node); known && c.displaces(g.rate(g.source.node)) {
			return true
		}
	}
	return false
}
