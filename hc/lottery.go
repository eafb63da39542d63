package hc

import (
	"crypto/rand"
	"encoding/binary"

	"go.etcd.io/raft/v3/raftpb"
)

// candidates is about how many voters of the root stand in each timeout.
const candidates = 5

// lottery thins out the candidates of a large root quorum. Raft's jitter keeps
// a handful apart, but of a hundred, several stand in every round trip, and a
// bare majority, which must be unanimous, would split its vote for ever.
//
// A voter's chance doubles each time that it loses, until it hears of a
// candidate whom it could vote for. So the only one with a complete log does
// not wait long.
type lottery struct {
	drawnAt uint64 // the tick after the last draw
	lost    bool
	losses  int
	log     position // this node's last entry, at the draw
}

func isRootPreVote(m *message) bool {
	return m.group == rootQuorum && m.kind == kindRaft && m.raftType == raftpb.MsgPreVote
}

// withholds reports whether m canvasses for a candidacy that lost the draw.
func (h *Host) withholds(m *message) bool {
	if !isRootPreVote(m) {
		return false
	}
	l := &h.relay.lottery
	if l.drawnAt != h.now+1 {
		// The root may stand while it opens, before h.root is set.
		voters, tickets := uint32(len(h.group(rootQuorum).conf.GetVoters())), uint32(candidates)<<l.losses
		l.drawnAt, l.log = h.now+1, position{index: m.index, term: m.logTerm}
		if l.lost = tickets < voters && draw()%voters >= tickets; l.lost {
			l.losses++
		} else {
			l.losses = 0
		}
	}
	return l.lost
}

func (h *Host) noteRival(m *message) {
	l := &h.relay.lottery
	if isRootPreVote(m) && (m.logTerm > l.log.term || m.logTerm == l.log.term && m.index >= l.log.index) {
		l.losses = 0
	}
}

func draw() uint32 {
	var b [4]byte
	_, _ = rand.Read(b[:]) // it never fails
	return binary.BigEndian.Uint32(b[:])
}
