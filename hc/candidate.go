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

	// A working source is left only for one that is nearer by a quarter and by this.
	nearerMargin = 2 * time.Millisecond
)

// candidate is a node that a group could follow.
type candidate struct {
	node         ident.Node
	up           bool
	upstream     bool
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
	c := candidate{node: n.ID, upstream: g.upstream(self, n)}
	c.rtt, c.up = g.host.network.Distance(n.ID)
	if until := g.source.shunned[n.ID]; until > g.host.now {
		c.shunnedUntil = until
	}
	return c
}

// upstream reports whether a node is a natural source. For a core node that is
// a voter, or an earlier node of its own site. So the log crosses the wide area
// once for each site, and followers do not feed each other in a ring.
func (g *Group) upstream(self, n Node) bool {
	if g.fenced() {
		return n.ID == g.spec.Failover.From
	}
	if len(g.conf.GetVoters()) == 0 && slices.Contains(g.named, n.ID) {
		return true
	}
	return self.Edge || g.votes(n.ID) || n.Site == self.Site && n.ID < self.ID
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
	return cmp.Or(cmp.Compare(c.shunnedUntil, than.shunnedUntil), cmp.Compare(c.rtt, than.rtt)) < 0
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
