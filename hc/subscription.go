package hc

import (
	"slices"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// standIn is the leader that raft is told a feed comes from. What raft
	// sends to it goes nowhere.
	standIn = ident.Last + 1

	patienceBeats = 15 // a node that is of no use for this long is left
)

// subscription is a standing request for another node's committed log. A group
// has up to two, with its source and its tutor, and never both with one node.
type subscription struct {
	node      ident.Node // zero if there is none
	round     uint64     // numbers it; a new one starts from our commit index
	useless   bool       // it is about to be left
	idleBeats int
}

func (s *subscription) brought(from ident.Node, m *message) bool {
	return from == s.node && m.round == s.round
}

func (g *Group) nextRound() uint64 { return max(g.source.round, g.tutor.round) + 1 }

// renew keeps a subscription going, and says how far this node has got.
func (g *Group) renew(s *subscription, ping bool) {
	if s.node != 0 {
		g.send(s.node, message{kind: kindFollow, round: s.round, commit: g.vote.commit, applied: g.applied.index, ping: ping, urgent: g.inUse(), idle: g.drowsy()})
	}
}

// acknowledge makes room for more entries.
func (g *Group) acknowledge() {
	g.renew(&g.source.subscription, false)
	g.renew(&g.tutor.subscription, false)
}

func (g *Group) cancel(s *subscription) {
	if s.node != 0 {
		g.send(s.node, message{kind: kindUnfollow, round: s.round})
		s.node = 0
	}
}

// giveUpOn leaves a node, whichever subscription is with it.
func (g *Group) giveUpOn(node ident.Node) {
	for _, s := range []*subscription{&g.source.subscription, &g.tutor.subscription} {
		s.useless = s.useless || s.node == node
	}
}

func (g *Group) receiveFeed(from ident.Node, m *message) {
	switch {
	case g.ended():
	case g.source.brought(from, m):
		g.hearSource(m)
	case g.tutor.brought(from, m):
		g.receiveLesson(m)
	}
}

func (g *Group) isNews(feed *message) bool {
	return feed.index+uint64(len(feed.entries)) > g.vote.commit
}

// takeNews acts on whatever a feed of this branch has beyond the commit index.
func (g *Group) takeNews(s *subscription, m *message) {
	switch {
	case !g.isNews(m):
	case m.compacted:
		g.needSnapshot(s.node)
	case m.index > g.vote.commit: // something was lost
		s.round = g.nextRound()
		g.renew(s, true)
	default:
		g.appendCommitted(s, m)
	}
}

// appendCommitted adds a feed's entries to the log by way of raft, so that a
// follower stores and applies them just as a member does. Any leader of the
// source's term or later would have sent the same.
func (g *Group) appendCommitted(s *subscription, m *message) {
	if old := g.vote.commit - m.index; old > 0 {
		m.index, m.logTerm, m.entries = g.vote.commit, m.entries[old-1].GetTerm(), m.entries[old:]
	}
	// What follows a tombstone is fetched again in its own generation, whose
	// terms must not reach this one's raft.
	if i := slices.IndexFunc(m.entries, isTombstone); i >= 0 {
		m.entries = m.entries[:i+1]
	}
	last := m.entries[len(m.entries)-1].GetTerm()
	if generationOf(last) != g.generation { // no sound log of this branch goes on like that
		s.useless = true
		return
	}
	if generationOf(m.term) != g.generation {
		m.term = last
	}
	m.raftType, m.term, m.commit = raftpb.MsgApp, max(m.term, g.vote.term), m.index+uint64(len(m.entries))
	g.stepRemote(s.node, m.toRaft(standIn))
	if g.node != nil {
		_ = g.node.ForgetLeader() // it has no way to fail
	}
}
