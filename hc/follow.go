package hc

import (
	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// A route through more followers than this is taken for a ring, which they can
// form while they disagree on who votes.
const maxDepth = 32

// source is the node from which a non-member follows the committed log.
//
// A member has one only while it is lost. It may have missed its own removal or
// a tombstone, and then no leader will ever call: it asks one node after another.
type source struct {
	subscription
	route   route
	wasUp   bool
	served  bool                  // it has had a leader since we came
	ahead   bool                  // it has spoken from a later generation
	shunned map[ident.Node]uint64 // until which tick

	stamp      uint64 // under which the group fell asleep
	unanswered int    // pulses
}

// keepSource gives the group a source for as long as it needs one.
func (g *Group) keepSource() {
	s := &g.source
	needless := g.member(g.host.self) && !s.ahead && (g.silence() <= electionBeats || g.role == raft.StateLeader)
	if g.fenced() {
		needless = g.spec.Failover.Phase == Frozen
	}
	if needless {
		g.unsubscribe()
		clear(s.shunned)
	} else if s.node == 0 && !g.asleep {
		g.subscribe(g.bestSource())
	}
	g.keepTutor()
}

// catchUpWith turns to a node that has spoken from a later generation.
func (g *Group) catchUpWith(node ident.Node) {
	if g.wake(); !g.source.ahead && !g.ended() {
		g.subscribe(g.rate(node))
		g.source.ahead = true
	}
}

func (g *Group) unsubscribe() {
	if s := &g.source; s.node != 0 {
		g.cancel(&s.subscription)
		s.route, s.ahead = route{}, false
	}
}

func (g *Group) subscribe(to candidate) {
	g.unsubscribe()
	if to.node == g.tutor.node {
		g.cancel(&g.tutor.subscription)
	}
	s := &g.source
	*s = source{subscription: subscription{node: to.node, round: g.nextRound()}, wasUp: to.up, shunned: s.shunned}
	g.renew(&s.subscription, true)
}

func (g *Group) tickSource() {
	s := &g.source
	if s.node == 0 {
		return
	}
	now := g.rate(s.node)
	s.wasUp = s.wasUp || now.up
	s.idleBeats++
	if s.useless || s.wasUp && !now.up || s.idleBeats > patienceBeats {
		g.shun(s.node)
		g.subscribe(g.bestSource())
		return
	}
	if g.beats%electionBeats == 0 && g.transfer.source == 0 && !s.ahead {
		if best := g.bestSource(); best.displaces(now) {
			g.subscribe(best)
			return
		}
	}
	if now.up {
		g.renew(&s.subscription, true)
	}
}

// hearSource takes a feed from the source.
func (g *Group) hearSource(m *message) {
	s := &g.source
	if g.foreign(m) {
		g.wake()
		// The node that a failover starts from may be about to begin.
		if !g.leaveBranch(&s.subscription, m) && (!g.fenced() || s.node != g.spec.Failover.From) {
			s.route, s.useless = route{}, true
		}
		return
	}
	g.known = max(g.known, m.commit)
	have, news, drowsy := g.vote.commit, g.isNews(m), g.drowsy()
	if news || g.asleep {
		g.wake()
	}
	switch {
	case g.member(g.host.self):
		// It wants only entries. A route could be its own, passed back.
		if s.useless = s.useless || have >= m.commit; news {
			s.idleBeats = 0
		}
	case m.leader == 0 || m.depth >= maxDepth || generationOf(m.term) < g.generation:
		// One that has served us is given the time that an election takes.
		s.route, s.useless = route{}, s.useless || !s.served
	default:
		s.route, s.served = route{via: s.node, leader: m.leader, voter: m.voter, depth: m.depth + 1, resends: m.resends}, true
		if m.idle && drowsy && !news {
			g.asleep, g.activeAt, s.stamp, s.unanswered = true, g.beats-drowsyBeats, m.stamp, 0
		}
		// One that has nothing for us is behind if we know of more, unless we
		// are holding it up ourselves.
		if news || have >= g.known || g.applied.index < have {
			s.idleBeats = 0
		}
	}
	g.takeNews(&s.subscription, m)
}
