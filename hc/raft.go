package hc

import (
	"encoding/binary"
	"fmt"
	"log/slog"
	"runtime/debug"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// These bound the entries that are in memory, whoever is slow.
const (
	inFlightMessages = 1024     // to one node
	inFlightBytes    = 8 << 20  // to one node
	releasedBytes    = 4 << 20  // waiting for the machine
	proposedBytes    = 32 << 20 // taken by a leader and not yet applied
	maxAppendJobs    = 4096     // caused by a leader, and waiting for the disk
)

func (g *Group) newNode() (*raft.RawNode, error) {
	logger := g.host.logger.With("group", g.id)
	return raft.NewRawNode(&raft.Config{
		ID:                        uint64(g.host.self),
		ElectionTick:              electionBeats,
		HeartbeatTick:             1,
		Storage:                   storage{g.log, g},
		Applied:                   g.applied.index,
		AsyncStorageWrites:        true,
		MaxSizePerMsg:             entriesPerMessageBytes,
		MaxCommittedSizePerReady:  releasedBytes,
		MaxUncommittedEntriesSize: proposedBytes,
		MaxInflightMsgs:           inFlightMessages,
		MaxInflightBytes:          inFlightBytes,
		CheckQuorum:               true,
		PreVote:                   true,
		StepDownOnRemoval:         true,
		DisableProposalForwarding: true,
		Logger:                    &raft.DefaultLogger{Logger: slog.NewLogLogger(logger.Handler(), slog.LevelDebug)},
	})
}

// storage completes a group's log into what raft reads.
type storage struct {
	*raftLog
	group *Group
}

func (s storage) InitialState() (*raftpb.HardState, *raftpb.ConfState, error) {
	v := s.group.vote
	return &raftpb.HardState{Term: &v.term, Vote: &v.candidate, Commit: &v.commit}, s.group.conf, nil
}

// Snapshot describes the least that a member needs for the log to be of use to
// it. The member fetches a real snapshot for itself.
func (s storage) Snapshot() (*raftpb.Snapshot, error) {
	return &raftpb.Snapshot{Metadata: &raftpb.SnapshotMetadata{Index: new(s.base.index), Term: new(s.base.term)}}, nil
}

// drive gives the group one input, which may be nil, and then does everything
// that follows from it. A suspended group misses its inputs.
func (g *Group) drive(input func()) {
	if g.node == nil || g.host.err != nil {
		return
	}
	if g.role == raft.StateLeader && !g.mayLead() || g.atBase() {
		g.suspend()
		return
	}
	defer func() {
		// Raft panics when it cannot read its log.
		if cause := recover(); cause != nil {
			g.host.logger.Error("consensus failed", "group", g.id, "cause", cause, "stack", string(debug.Stack()))
			g.host.stop(fmt.Errorf("consensus group %d failed: %v", g.id, cause))
		}
	}()
	if input != nil {
		input()
	}
	if g.node == nil {
		return
	}
	for again := true; again; again = g.node.HasReady() {
		for g.node.HasReady() {
			g.handle(g.node.Ready())
		}
		g.reroute()
		g.endHandover()
		g.proposeIntake()
		g.askRead()
		g.steer()
		if g.role == raft.StateFollower && g.soleVoter() && g.applied.index == g.vote.commit && g.mayLead() {
			_ = g.node.Campaign() // it has no way to fail
		}
	}
	g.keepSource()
	g.feedSubscribers()
	if g.id == rootQuorum {
		g.host.flushRelay()
	}
}

func (g *Group) handle(rd raft.Ready) {
	job := appendJob{group: g, entries: rd.Entries, oldLast: g.last, sync: rd.MustSync}
	if n := len(rd.Entries); n > 0 {
		g.last = rd.Entries[n-1].GetIndex()
		g.noteTombstone(rd.Entries)
	}
	if rd.SoftState != nil {
		g.role, g.lead = rd.RaftState, ident.Node(rd.Lead)
		if g.role == raft.StateLeader {
			g.termStart, g.confIndex = g.last, g.last
		}
	}
	commits := rd.GetCommit() > g.vote.commit
	if hs := rd.HardState; !raft.IsEmptyHardState(hs) {
		g.vote = vote{term: hs.GetTerm(), candidate: hs.GetVote(), commit: g.untilTombstone(hs.GetCommit())}
		g.known = max(g.known, g.vote.commit)
	}
	for _, m := range rd.Messages {
		switch m.GetType() {
		case raftpb.MsgStorageAppend:
			job.vote, job.responses = g.vote, g.answered.withoutEchoes(m.GetResponses(), commits)
			g.host.queueAppend(job)
		case raftpb.MsgStorageApply:
			g.release(m.GetEntries())
		default:
			g.sendRaft(m)
		}
	}
	for _, read := range rd.ReadStates {
		g.answerRead(binary.BigEndian.Uint64(read.RequestCtx), read.Index)
	}
}

func (g *Group) sendRaft(rm *raftpb.Message) {
	to, m := ident.Node(rm.GetTo()), fromRaft(rm)
	m.commit, m.idle = g.untilTombstone(m.commit), g.asleep
	if m.raftType == raftpb.MsgSnap {
		// This is only advice to fetch one. Calling it a failure has raft
		// repeat it at each heartbeat, until the member says that it has enough.
		at := rm.GetSnapshot().GetMetadata()
		m.index, m.logTerm = at.GetIndex(), at.GetTerm()
		g.node.ReportSnapshot(uint64(to), raft.SnapshotFailure)
	}
	if to != standIn {
		g.send(to, m)
	}
}

func (g *Group) receiveRaft(from ident.Node, m *message) {
	if m.raftType != raftpb.MsgHeartbeatResp {
		g.wake()
	}
	switch m.raftType {
	case raftpb.MsgHeartbeat:
		if m.term >= g.vote.term {
			if m.commit > g.last {
				g.doubt(from)
				return
			}
			g.doubts = 0
			g.followIntoSleep(from, m)
		}
	case raftpb.MsgPreVote, raftpb.MsgVote:
		if g.doubts > 0 {
			return
		}
	case raftpb.MsgAppResp:
		if m.index > g.last {
			return
		}
	case raftpb.MsgSnap:
		if m.index > g.vote.commit {
			g.needSnapshot(from)
			return
		}
		m.raftType = raftpb.MsgApp // which raft answers with how far it has got
	case raftpb.MsgTimeoutNow:
		if g.host.resigned || g.doubts > 0 || !g.mayLead() {
			return
		}
		g.demand.restart()
		g.handover.offer = offer{term: m.term, until: g.beats + electionBeats}
	case raftpb.MsgApp:
		g.known = max(g.known, m.commit)
		if g.appending >= maxAppendJobs {
			return
		}
	}
	if m.term >= g.vote.term && (m.raftType == raftpb.MsgHeartbeat || m.raftType == raftpb.MsgApp) {
		g.heardAt = g.beats
	}
	g.stepRemote(from, m.toRaft(from))
}

// stepRemote gives raft a message that another node made up. Raft trusts its
// peers and panics at some lies that only it can see; the group then starts
// again from its disk, as it would after a crash.
func (g *Group) stepRemote(from ident.Node, m *raftpb.Message) {
	defer func() {
		if cause := recover(); cause != nil {
			if g.log.failed {
				panic(cause)
			}
			g.host.complain(from, fmt.Errorf("raft refused it: %v", cause))
			g.suspend()
		}
	}()
	g.step(m)
}

func (g *Group) step(m *raftpb.Message) {
	_ = g.node.Step(m) // it only reports that a message was of no use
}
