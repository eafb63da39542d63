package hc

import (
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// standIn is the leader that raft is told a feed comes from. What raft
	// sends to it goes nowhere.
	standIn = ident.Last + 1

	patienceBeats = 15 // a source that is of no use for this long is left

	// A route through more followers than this is taken for a ring, which they
	// can form while they disagree on who votes.
	maxDepth = 32
)

// source is the node from which a non-member follows the committed log.
//
// A member has one only while it is lost. It may have missed its own removal or
// a tombstone, and then no leader will ever call: it asks one node after another.
type source struct {
	node      ident.Node // zero if there is none
	round     uint64     // numbers the subscription; a new one starts from our commit index
	route     route
	wasUp     bool
	served    bool // it has had a leader since we came
	useless   bool // it is left at the next beat
	ahead     bool // it has spoken from a later generation
	idleBeats int
	shunned   map[ident.Node]uint64 // until which tick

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
	} else if s.node == 0 {
		g.subscribe(g.bestSource())
	}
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
		g.send(s.node, message{kind: kindUnfollow, round: s.round})
		s.node, s.route, s.ahead = 0, route{}, false
	}
}

func (g *Group) subscribe(to candidate) {
	g.unsubscribe()
	s := &g.source
	*s = source{node: to.node, wasUp: to.up, round: s.round + 1, shunned: s.shunned}
	g.sendFollow(true)
}

// sendFollow renews the subscription and says how far this node has got.
func (g *Group) sendFollow(ping bool) {
	if s := &g.source; s.node != 0 {
		g.send(s.node, message{kind: kindFollow, round: s.round, commit: g.vote.commit, applied: g.applied.index, ping: ping, urgent: g.inUse(), idle: g.drowsy()})
	}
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
	g.sendFollow(true)
}

func (g *Group) receiveFeed(from ident.Node, m *message) {
	s := &g.source
	if from != s.node || m.round != s.round || g.ended() {
		return
	}
	if g.fenced() || m.branch != g.applied.lineage.branch() {
		g.wake()
		g.receiveForeignFeed(from, m)
		return
	}
	g.known = max(g.known, m.commit)
	have := g.vote.commit
	news := m.index+uint64(len(m.entries)) > have
	drowsy := g.drowsy()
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
		s.route, s.served = route{via: from, leader: m.leader, voter: m.voter, depth: m.depth + 1, resends: m.resends}, true
		if m.idle && drowsy && !news {
			g.asleep, g.activeAt, s.stamp, s.unanswered = true, g.beats-drowsyBeats, m.stamp, 0
		}
		// One that has nothing for us is behind if we know of more, unless we
		// are holding it up ourselves.
		if news || have >= g.known || g.applied.index < have {
			s.idleBeats = 0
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
	// What follows a tombstone is fetched again in its own generation, whose
	// terms must not reach this one's raft.
	if i := slices.IndexFunc(m.entries, isTombstone); i >= 0 {
		m.entries = m.entries[:i+1]
	}
	last := m.entries[len(m.entries)-1].GetTerm()
	if generationOf(last) != g.generation { // no sound log of this branch goes on like that
		g.source.useless = true
		return
	}
	if generationOf(m.term) != g.generation {
		m.term = last
	}
	m.raftType, m.term, m.commit = raftpb.MsgApp, max(m.term, g.vote.term), m.index+uint64(len(m.entries))
	g.stepRemote(g.source.node, m.toRaft(standIn))
	if g.node != nil {
		_ = g.node.ForgetLeader() // it has no way to fail
	}
}
