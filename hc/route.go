package hc

import (
	"cmp"

	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// maxHops ends the travels of a proposal between nodes with stale routes.
	maxHops = 16
	// likelyBeats is how long a route is used that no source has confirmed.
	likelyBeats = 3
)

// route is the way to the leader. Proposals may be lost when any of it changes.
type route struct {
	via, leader ident.Node // zero if there is no way
	term        uint64     // of a member

	// A follower has these from its source.
	voter   ident.Node // the first on the way
	depth   uint8      // how many followers are on the way, this one too
	resends uint64     // the source's losses are its followers' too
}

func (g *Group) propose(from ident.Node, m *message) {
	command, hops := m.data, m.hops
	g.wake()
	g.use()
	switch {
	case len(command) == 0: // raft's own entries are empty
	case g.route.via == g.host.self:
		if !g.votes(from) {
			from = g.host.self // the first voter on its way
		}
		g.demand.count(from, g.host.now)
		g.accept(from, m)
	case g.route.via != 0 && hops < maxHops:
		// Whomever a caller picks, by however old an epoch, two redirects are
		// enough: to a voter, and to the leader.
		to := g.route.via
		if hops > 0 && g.route.voter != 0 && g.route.voter != g.host.self && g.host.reaches(g.route.voter) {
			to = g.route.voter
		}
		g.send(to, message{kind: kindPropose, hops: hops + 1, data: command, patient: m.patient})
	case g.route.via == 0 && from != g.host.self && g.betweenLeaders():
		// Their sender would need a round trip to learn that it should try again.
		g.early.hold(from, m)
	}
}

// betweenLeaders reports whether this node has yet to hear from a leader after a tombstone.
func (g *Group) betweenLeaders() bool {
	return g.ended() || generationOf(g.applied.term) < g.generation
}

// reroute notices a change in the way to the leader.
func (g *Group) reroute() {
	var r route
	switch {
	case g.ended() || g.fenced():
	case g.role == raft.StateLeader:
		r = route{via: g.host.self, leader: g.host.self, term: g.vote.term}
	case !g.member(g.host.self):
		r = cmp.Or(g.source.route, g.likelyRoute())
	case g.lead != 0 && g.silence() <= electionBeats:
		r = route{via: g.lead, leader: g.lead, term: g.vote.term}
	}
	if r == g.route {
		return
	}
	g.route = r
	g.wake()
	g.pingSubscribers()
	if r.via != 0 {
		g.resend()
		g.firstRound = g.reads.want()
		for _, l := range g.early.take() {
			g.propose(l.from, &l.message)
		}
	}
}

// likelyRoute is for a follower that has just passed a tombstone. That names the
// next leader, so proposals need not wait a round trip for a source to do so.
func (g *Group) likelyRoute() route {
	if !g.betweenLeaders() || g.vote.term != firstTerm(g.generation) || g.silence() > likelyBeats {
		return route{}
	}
	first := ident.Node(g.conf.GetVoters()[0])
	return route{via: first, leader: first, voter: first, depth: 1}
}

// resend has everything that was on its way to the leader sent again.
func (g *Group) resend() {
	g.wake()
	g.reads.retry()
	g.rerouted.Raise()
	g.resends++
	g.pingSubscribers()
	if g.id == rootQuorum {
		g.host.resubmit.Raise()
	}
}
