package hc

import (
	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// MaxCommandBytes is the size of the largest command.
	MaxCommandBytes = 1 << 20

	// A message carries entries up to this size, or a single larger one.
	entriesPerMessageBytes = 256 << 10
	maxMessageBytes        = MaxCommandBytes + 1024

	// Raft numbers the heartbeats that confirm reads, in this many bytes.
	heartbeatContextBytes = 8

	// Raft marks a call for votes that the leader itself has asked for.
	handoverContext = "CampaignTransfer"
)

type kind uint8

const (
	// Any node may ask.
	kindPropose  kind = iota + 1 // pass this command on to the leader
	kindRead                     // what index covers everything committed so far?
	kindFollow                   // keep sending me the committed log
	kindUnfollow                 // stop that
	kindPulse                    // do you still know my sleeping groups?

	// Only core nodes may tell, except that one edge may feed another.
	kindReadIndex // the answer to kindRead
	kindFeed      // the answer to kindFollow
	kindRaft
	kindWake    // I miss the leader's heartbeats
	kindStamp   // the answer to kindPulse
	kindInquire // how does your replica stand?
	kindReport  // the answer to kindInquire
)

// message is what hosts exchange. It does not name its sender, which only the
// Network can know. See fields for the parts that each kind uses.
type message struct {
	kind  kind
	to    ident.Node
	group GroupID

	raftType   raftpb.MessageType
	term       uint64
	index      uint64 // in a message with entries, the index before them
	logTerm    uint64 // the term at index
	commit     uint64
	entries    []*raftpb.Entry
	reject     bool
	rejectHint uint64
	data       []byte // a command, or raft's context

	round     uint64     // pairs answers with a read or a subscription
	hops      uint8      // how often a proposal has been passed on
	patient   bool       // it may wait for company
	applied   uint64     // how far a follower has got
	ping      bool       // a follower wants an answer even if nothing is new
	urgent    bool       // a follower wants each entry at once
	leader    ident.Node // whom a source hears from, if anyone
	resends   uint64     // how often a source has had to send its proposals again
	compacted bool       // a source's log starts after index, which is too late
	voter     ident.Node // the first on a source's way to the leader
	depth     uint8      // how many followers are on that way
	idle      bool       // a leader falls asleep, a follower asks to, or its source agrees
	stamp     uint64     // see lookout
	branch    uint64     // of a source's log
	report    *report
}

func (m *message) encode() []byte {
	sizeBytes := 64 + len(m.data)
	for _, e := range m.entries {
		sizeBytes += 16 + len(e.GetData())
	}
	return codec.Append(make([]byte, 0, sizeBytes), func(c *codec.Codec) { m.fields(c, false) })
}

func (m *message) fields(c *codec.Codec, fromEdge bool) {
	versionField(c)
	codec.Uint(c, &m.kind)
	c.Require(!fromEdge || m.kind <= kindPulse || m.kind == kindFeed)
	codec.Uint(c, &m.to)
	codec.Uint(c, &m.group)
	switch m.kind {
	case kindPropose:
		codec.Uint(c, &m.hops)
		c.Bool(&m.patient)
		bytesField(c, &m.data, MaxCommandBytes)
	case kindRead:
		codec.Uint(c, &m.round)
		counterField(c, &m.term)
	case kindReadIndex:
		codec.Uint(c, &m.round)
		counterField(c, &m.term)
		counterField(c, &m.index)
	case kindFollow:
		codec.Uint(c, &m.round)
		counterField(c, &m.commit)
		counterField(c, &m.applied)
		c.Bool(&m.ping)
		c.Bool(&m.urgent)
		c.Bool(&m.idle)
	case kindUnfollow:
		codec.Uint(c, &m.round)
	case kindFeed:
		codec.Uint(c, &m.round)
		codec.Uint(c, &m.leader)
		codec.Uint(c, &m.resends)
		codec.Uint(c, &m.voter)
		codec.Uint(c, &m.depth)
		codec.Uint(c, &m.branch)
		c.Bool(&m.compacted)
		if c.Bool(&m.idle); m.idle {
			codec.Uint(c, &m.stamp)
		}
		m.logFields(c)
	case kindRaft:
		m.raftFields(c)
	case kindStamp:
		codec.Uint(c, &m.stamp)
	case kindReport:
		if m.report == nil {
			m.report = new(report)
		}
		m.report.fields(c)
	case kindPulse, kindWake, kindInquire:
	default:
		c.Require(false)
	}
}

func (m *message) raftFields(c *codec.Codec) {
	raftType := uint8(m.raftType)
	codec.Uint(c, &raftType)
	m.raftType = raftpb.MessageType(raftType)
	m.logFields(c)
	c.Bool(&m.idle)
	c.Bool(&m.reject)
	counterField(c, &m.rejectHint)
	bytesField(c, &m.data, uint64(len(handoverContext)))

	// Raft would take a message without a term for one of its own.
	c.Require(m.term > 0)
	switch m.raftType {
	case raftpb.MsgHeartbeat, raftpb.MsgHeartbeatResp:
		c.Require(len(m.data) == 0 || len(m.data) == heartbeatContextBytes)
	case raftpb.MsgApp, raftpb.MsgAppResp, raftpb.MsgSnap, raftpb.MsgTimeoutNow,
		raftpb.MsgPreVote, raftpb.MsgPreVoteResp, raftpb.MsgVote, raftpb.MsgVoteResp:
	default:
		c.Require(false)
	}
}

// logFields codes a run of entries. Their indexes are implied, and start after
// 1 as every log does; their terms never fall.
func (m *message) logFields(c *codec.Codec) {
	counterField(c, &m.term)
	counterField(c, &m.index)
	counterField(c, &m.logTerm)
	counterField(c, &m.commit)
	at := position{index: m.index, term: max(m.logTerm, 1)}
	codec.Slice(c, &m.entries, func(e **raftpb.Entry, c *codec.Codec) {
		entryFields(e, at.index+1, c)
		c.Require(at.index > 0 && at.term <= (*e).GetTerm() && (*e).GetTerm() <= m.term)
		at = positionOf(*e)
	})
}

// entryFields codes an entry whose index is known from elsewhere.
func entryFields(e **raftpb.Entry, index uint64, c *codec.Codec) {
	term, entryType, data := (*e).GetTerm(), uint8((*e).GetType()), (*e).GetData()
	codec.Uint(c, &term)
	codec.Uint(c, &entryType)
	bytesField(c, &data, MaxCommandBytes)
	if c.Decoding() {
		t := raftpb.EntryType(entryType)
		c.Require(t == raftpb.EntryNormal || t == raftpb.EntryConfChangeV2 || t == entryTombstone)
		*e = &raftpb.Entry{Index: new(index), Term: new(term), Type: t.Enum(), Data: data}
	}
}

func encodeEntry(e *raftpb.Entry) []byte {
	return codec.Append(make([]byte, 0, 16+len(e.GetData())), func(c *codec.Codec) { entryFields(&e, e.GetIndex(), c) })
}

func fromRaft(m *raftpb.Message) message {
	return message{
		kind: kindRaft, raftType: m.GetType(),
		term: m.GetTerm(), index: m.GetIndex(), logTerm: m.GetLogTerm(), commit: m.GetCommit(), entries: m.GetEntries(),
		reject: m.GetReject(), rejectHint: m.GetRejectHint(), data: m.GetContext(),
	}
}

func (m *message) toRaft(from ident.Node) *raftpb.Message {
	return &raftpb.Message{
		Type: &m.raftType, From: new(uint64(from)), To: new(uint64(m.to)),
		Term: &m.term, Index: &m.index, LogTerm: &m.logTerm, Commit: &m.commit, Entries: m.entries,
		Reject: &m.reject, RejectHint: &m.rejectHint, Context: m.data,
	}
}
