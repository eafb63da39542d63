package hc

import (
	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// eagerAppends is how many of a leader's writes may wait for its disk before
// proposals wait too. A light load is never held up, and a heavy one shares its
// messages and raft's cycles as it already shares its syncs.
const eagerAppends = 3

// intake is the proposals that a leader has taken and raft has not.
type intake struct {
	entries []*raftpb.Entry
	bytes   int64
	since   uint64 // the tick of the first
}

// accept is how a leader takes a proposal. It refuses one when too much is
// waiting, which is a loss like any other.
func (g *Group) accept(from ident.Node, m *message) {
	in, e := &g.intake, &raftpb.Entry{Data: m.data}
	if len(in.entries) == 0 {
		in.since = g.host.now
	}
	if bytes := in.bytes + weigh(e); bytes <= proposedBytes {
		in.entries, in.bytes = append(in.entries, e), bytes
		g.join(from, m.patient)
	}
}

// proposeIntake gives raft what has gathered. It waits for a busy disk until
// the next tick at most, since the other voters can commit without this one.
//
// It waits out a handover. After one that fails no sender knows that anything
// happened, so the proposals go ahead. Otherwise every sender gets a new route,
// and sends them again, as it does after a tombstone.
func (g *Group) proposeIntake() {
	in := g.intake
	busy := (g.appending >= eagerAppends || g.company.awaited()) && in.since == g.host.now && in.bytes < entriesPerMessageBytes
	if len(in.entries) == 0 || g.role == raft.StateLeader && (busy || g.handover.underWay) {
		return
	}
	g.intake = intake{}
	if g.role == raft.StateLeader && !g.buried(g.last+1) {
		g.step(&raftpb.Message{Type: raftpb.MsgProp.Enum(), From: new(uint64(g.host.self)), Entries: in.entries})
	}
}
