package hc

import (
	"cmp"
	"slices"
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// standIn is the leader that raft is told a feed comes from. What raft
	// sends to it goes nowhere.
	standIn = ident.Last + 1

	patienceTicks = 15  // a source that is of no use for this long is left
	shunTicks     = 300 // and is then the last choice for this long

	// A working source is left only for one that is nearer by a quarter and by this.
	nearerMargin = 2 * time.Millisecond
)

// source is the node from which a non-member follows the committed log.
type source struct {
	node      ident.Node // zero if there is none
	round     uint64     // numbers the subscription; a new one starts from our commit index
	route     route
	wasUp     bool
	served    bool // it has had a leader since we came
	useless   bool // it is left at the next tick
	idleTicks int
	shunned   map[ident.Node]uint64 // until which tick; only looked up
}

// keepSource gives a non-member a source, and takes a new member's away.
func (g *Group) keepSource() {
	if g.member(g.host.self) {
		g.source.node, g.source.route = 0, route{}
	} else if g.source.node == 0 {
		g.subscribe(g.bestSource())
	}
}

func (g *Group) subscribe(to candidate) {
	s := &g.source
	*s = source{node: to.node, wasUp: to.up, round: s.round + 1, shunned: s.shunned}
	g.sendFollow(true)
}

// sendFollow renews the subscription and says how far this node has got.
func (g *Group) sendFollow(ping bool) {
	if s := &g.source; s.node != 0 {
		g.send(s.node, message{kind: kindFollow, round: s.round, commit: g.vote.commit, applied: g.applied.index, ping: ping})
	}
}

func (g *Group) tickSource() {
	s := &g.source
	if s.node == 0 {
		return
	}
	now := g.rate(s.node)
	s.wasUp = s.wasUp || now.up
	s.idleTicks++
	if s.useless || s.wasUp && !now.up || s.idleTicks > patienceTicks {
		g.shun(s.node)
		g.subscribe(g.bestSource())
		return
	}
	if g.host.now%electionTicks == 0 && g.transfer.source == 0 {
		best := g.bestSource()
		if best.node != s.node && best.up && best.shunnedUntil == 0 && (!now.up || best.rtt+nearerMargin < now.rtt*3/4) {
			g.subscribe(best)
			return
		}
	}
	g.sendFollow(true)
}

func (g *Group) shun(node ident.Node) { g.source.shunned[node] = g.host.now + shunTicks }

type candidate struct {
	node         ident.Node
	up           bool
	rtt          time.Duration
	shunnedUntil uint64
}

func (g *Group) rate(node ident.Node) candidate {
	c := candidate{node: node}
	c.rtt, c.up = g.host.network.Distance(node)
	if until := g.source.shunned[node]; until > g.host.now {
		c.shunnedUntil = until
	}
	return c
}

// bestSource returns the nearest node that is up and has not let us down, or
// else the one whose turn it is to be tried again.
func (g *Group) bestSource() (best candidate) {
	self, _ := g.host.epoch.Node(g.host.self)
	for _, n := range g.host.epoch.Nodes {
		if n.Edge || !self.Edge && !g.upstream(n.ID) {
			continue
		}
		if c := g.rate(n.ID); best.node == 0 || c.better(best) {
			best = c
		}
	}
	return best
}

func (c candidate) better(than candidate) bool {
	if c.up != than.up {
		return c.up
	}
	return cmp.Or(cmp.Compare(c.shunnedUntil, than.shunnedUntil), cmp.Compare(c.rtt, than.rtt)) < 0
}

// upstream orders the core nodes, named voters first and then by id. Following
// only earlier ones keeps followers from feeding each other in a ring.
func (g *Group) upstream(id ident.Node) bool {
	if named := slices.Contains(g.named, id); named != slices.Contains(g.named, g.host.self) {
		return named
	}
	return id < g.host.self
}

func (g *Group) receiveFeed(from ident.Node, m *message) {
	s := &g.source
	if from != s.node || m.round != s.round {
		return
	}
	g.known = max(g.known, m.commit)
	have := g.vote.commit
	news := m.index+uint64(len(m.entries)) > have
	if m.leader == 0 {
		// One that has served us is given the time that an election takes.
		s.route, s.useless = route{}, s.useless || !s.served
	} else {
		s.route, s.served = route{via: from, leader: m.leader, term: m.term, resends: m.resends}, true
		// One that has nothing for us is behind if we know of more, unless we
		// are holding it up ourselves.
		if news || have >= g.known || g.applied.index < have {
			s.idleTicks = 0
		}
	}
	switch {
	case !news:
	case m.compacted:
		g.needSnapshot(from)
	case m.index > have: // something was lost
		s.round++
		g.sendFollow(true)
	default:
		g.appendCommitted(m)
	}
}

// appendCommitted adds a feed's entries to the log by way of raft, so that a
// follower stores and applies them just as a member does. Any leader of the
// source's term or later would have sent the same.
func (g *Group) appendCommitted(m *message) {
	if old := g.vote.commit - m.index; old > 0 {
		m.index, m.logTerm, m.entries = g.vote.commit, m.entries[old-1].GetTerm(), m.entries[old:]
	}
	m.raftType, m.term, m.commit = raftpb.MsgApp, max(m.term, g.vote.term), m.index+uint64(len(m.entries))
	g.stepRemote(g.source.node, m.toRaft(standIn))
	if g.node != nil {
		_ = g.node.ForgetLeader() // it has no way to fail
	}
}
