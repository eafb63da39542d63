package hc

import (
	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/tracker"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// A container that has nothing to do sleeps: its beats stop, and with them its
// heartbeats, pings and election timers. Safety rests on none of them, so this
// is only a matter of waking in time.
//
// Members fall asleep at their leader's last heartbeat, and a follower when its
// source agrees to. They wake at a proposal, a read, a message or a change of
// their part of the epoch. What else could concern them, the host watches for
// on behalf of all (lookout.go).
const (
	drowsyBeats = 2 * electionBeats

	// A member that has missed this many heartbeats suspects that the others
	// sleep. It is well short of an election.
	rouseBeats = 3
)

func (g *Group) wake() { g.asleep, g.activeAt = false, g.beats }

// idle reports whether this replica has nothing left to do or to wait for. The
// root quorum never is: its leader looks after the cluster.
func (g *Group) idle() bool {
	return g.id != rootQuorum && g.settled() && g.reads.answered >= g.reads.needed &&
		g.applied.index == g.last && g.applied.index >= g.known && !g.handover.underWay && len(g.intake.entries) == 0
}

func (g *Group) drowsy() bool {
	return g.beats-g.activeAt >= drowsyBeats && g.idle() && !g.makingDo()
}

// membersAreLevel reports whether a leader has a quorum, and nothing to send to
// any member that is up.
func (g *Group) membersAreLevel() bool {
	level, waiting := 0, false
	g.node.WithProgress(func(id uint64, _ raft.ProgressType, p tracker.Progress) {
		switch node := ident.Node(id); {
		case node != g.host.self && !g.host.lookout.up[node]:
		case p.Match == g.last && p.RecentActive:
			level++
		default:
			waiting = true
		}
	})
	return !waiting && 2*level > len(g.conf.GetVoters())
}

// followIntoSleep takes a leader's last heartbeat.
func (g *Group) followIntoSleep(leader ident.Node, m *message) {
	g.asleep = m.idle && leader == g.route.via && m.term == g.vote.term && m.commit == g.last && g.host.lookout.up[leader] && g.idle()
}

// hibernate puts a follower to sleep that has nobody to follow, so that days
// without a network cost nothing. Even the root does that.
func (g *Group) hibernate() {
	if g.beats-g.activeAt >= drowsyBeats && g.host.alone() && g.route.via == 0 && g.tutor.node == 0 && !g.member(g.host.self) {
		g.unsubscribe()
		g.asleep = true
	}
}

// rouseVoters gets a member a heartbeat from a leader that only sleeps, or else
// has the other voters start to count towards an election.
func (g *Group) rouseVoters() {
	if g.id == rootQuorum || g.silence()%electionBeats != rouseBeats || !g.member(g.host.self) {
		return
	}
	for _, id := range nodes(g.conf.GetVoters(), g.conf.GetVotersOutgoing()) {
		if id != g.host.self {
			g.send(id, message{kind: kindWake})
		}
	}
}
