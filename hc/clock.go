package hc

import (
	"time"

	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// A group counts time in beats: the interval between its heartbeats. A beat is
// half of the longest round trip to a voter or to the group's source, and at
// least a tick. So every timeout grows with the links that it waits for.
const (
	// An election starts after between one and two times this long a silence:
	// five round trips at least, where a poll and a vote need two.
	electionBeats = electionTicks

	maxBeatTicks = 10
)

// measureBeat sets the length of a beat from the round trips of the moment.
func (g *Group) measureBeat() {
	var longest time.Duration
	for _, id := range append(nodes(g.conf.GetVoters(), g.conf.GetVotersOutgoing()), g.source.node, g.tutor.node) {
		if id != 0 && id != g.host.self {
			if rtt, up := g.host.network.Distance(id); up {
				longest = max(longest, rtt)
			}
		}
	}
	g.beatTicks = uint64(min(max((longest/2+tickInterval-1)/tickInterval, 1), maxBeatTicks))
}

func (g *Group) tick() {
	h := g.host
	g.tickSubscribers()
	if h.now == g.transfer.keepLogUntil {
		g.ringUpkeep()
	}
	if g.asleep {
		return
	}
	g.drive(func() {
		if h.now%lookTicks == 0 {
			g.measureBeat()
		}
		if h.now >= g.beatAt+g.beatTicks {
			g.beatAt = h.now
			g.beat()
		}
		g.followWriters()
	})
}

func (g *Group) beat() {
	if g.beats++; g.beats%electionBeats == 0 {
		g.recent = g.known
	}
	switch {
	case g.role == raft.StateLeader:
		g.heardAt = g.beats
		g.asleep = g.drowsy() && g.membersAreLevel() // which this heartbeat tells them
		g.node.Tick()
	case g.soleVoter():
		// It elects itself without a timer, which would only restart an
		// election that is waiting for a slow disk.
	case !g.mayLead():
		// It does not stand, and must not keep others from doing so.
		if g.silence() > electionBeats {
			_ = g.node.ForgetLeader() // it has no way to fail
		}
	case g.doubts == 0:
		g.node.Tick()
		g.inaugurate()
		g.rouseVoters()
	}
	g.tickReads()
	g.tickSource()
	g.tickTutor()
	g.hibernate()
}

// silence is how many beats ago a member last heard from a leader.
func (g *Group) silence() uint64 { return g.beats - g.heardAt }

// reconnected makes up for messages to or from a node that may have been lost.
func (g *Group) reconnected(node ident.Node) {
	if g.route.via == node || g.route.voter == node {
		g.drive(g.resend)
	}
}
