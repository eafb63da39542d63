package hc

import (
	"context"
	"crypto/rand"
	"encoding/binary"

	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	// Up to this many rounds are under way at once, so that a barrier usually
	// costs one round trip and not the rest of another's as well. Beyond that,
	// barriers share the next round.
	maxRounds = 16

	maxAnswers     = 64
	maxRelays      = 4096
	readRetryBeats = 5
)

// reads finds out, in numbered rounds, how far the log is committed. A leader
// asks its quorum; any other node asks the next one on its route. The answer
// to a round serves everyone who was waiting before it was asked, so nothing
// is kept for a barrier, and a lost round is made good by any later one.
type reads struct {
	needed    uint64 // the last round that anyone waits for
	wanted    uint64 // that, or a later one to make good its loss
	asked     uint64
	abandoned uint64 // rounds through this one no longer count as under way
	answered  uint64
	covered   uint64 // the last round whose answer has been applied

	silentBeats int
	answers     []answer // not yet applied
	relays      []relay
	advanced    wait.Signal // covered has grown
}

type answer struct{ round, index uint64 }

// relay is another node's round, which waits for one of ours.
type relay struct {
	node         ident.Node
	theirs, ours uint64
}

// newReads starts at a random round, so that a late answer to an earlier run
// of this node is not taken for a fresh one.
func newReads() reads {
	n := randomCounter()
	return reads{wanted: n, asked: n, answered: n, covered: n}
}

func randomCounter() uint64 {
	var seed [8]byte
	_, _ = rand.Read(seed[:]) // it never fails
	return binary.BigEndian.Uint64(seed[:]) % maxCounter
}

// Barrier returns once the machine's Advance has covered every command that
// was committed before the call. It keeps trying until ctx ends, or the
// container is removed.
func (g *Group) Barrier(ctx context.Context) error {
	h := g.host
	startedAt := h.uptime()
	h.mu.Lock()
	round := g.startBarrier()
	for g.reads.covered < round {
		if g.removed {
			h.mu.Unlock()
			return ErrContainerRemoved
		}
		advanced := g.reads.advanced.Next()
		h.mu.Unlock()
		if err := h.await(ctx, advanced); err != nil {
			return err
		}
		h.mu.Lock()
	}
	g.fresh.prove(startedAt)
	h.mu.Unlock()
	return nil
}

// startBarrier returns the round that must be covered for a barrier to be over.
func (g *Group) startBarrier() uint64 {
	round := g.reads.want()
	g.drive(func() {
		g.wake()
		g.use()
	})
	return round
}

func (r *reads) want() uint64 {
	r.needed, r.wanted = r.asked+1, r.asked+1
	return r.wanted
}

func (r *reads) relay(node ident.Node, round uint64) {
	if len(r.relays) == maxRelays {
		r.relays = r.relays[1:]
	}
	r.relays = append(r.relays, relay{node: node, theirs: round, ours: r.want()})
}

func (r *reads) retry() {
	r.abandoned, r.silentBeats = r.asked, 0
	if r.answered < r.needed {
		r.wanted = r.asked + 1
	}
}

func (g *Group) tickReads() {
	if r := &g.reads; r.answered < r.asked {
		if r.silentBeats++; r.silentBeats >= readRetryBeats {
			r.retry()
		}
	}
}

// askRead starts a round, if one is wanted and can be had.
func (g *Group) askRead() {
	r := &g.reads
	if r.wanted <= r.asked || g.route.via == 0 || r.asked-max(r.answered, r.abandoned) >= maxRounds {
		return
	}
	if g.route.via != g.host.self {
		r.asked++
		g.send(g.route.via, message{kind: kindRead, round: r.asked, term: g.vote.term})
		return
	}
	// Raft skips this check for a sole voter, whose index a crash can set back too.
	if g.knowsCommit() {
		r.asked++
		g.node.ReadIndex(binary.BigEndian.AppendUint64(nil, r.asked))
	}
}

// knowsCommit reports whether this node leads and has committed an entry of its
// own term. Until then its commit index may be behind an earlier leader's, and
// after a tombstone it is behind the next generation's.
func (g *Group) knowsCommit() bool {
	return g.role == raft.StateLeader && g.vote.commit >= g.termStart && !g.ended()
}

// receiveRead answers at once if the asker and this leader make a quorum. Both
// were in the leader's term after the round began, so no later leader had been
// elected by then, which is all that a heartbeat would find out.
func (g *Group) receiveRead(from ident.Node, m *message) {
	g.wake()
	quorum := !g.joint() && len(g.conf.GetVoters())/2+1 <= 2 && g.votes(from) && g.votes(g.host.self)
	if quorum && m.term == g.vote.term && g.knowsCommit() {
		g.send(from, message{kind: kindReadIndex, round: m.round, term: g.vote.term, index: g.vote.commit})
	} else {
		g.reads.relay(from, m.round)
	}
}

func (g *Group) answerRead(round, index uint64) {
	r := &g.reads
	if round <= r.answered || round > r.asked {
		return
	}
	r.answered, r.silentBeats = round, 0
	g.known = max(g.known, index)
	for len(r.relays) > 0 && r.relays[0].ours <= round {
		g.send(r.relays[0].node, message{kind: kindReadIndex, round: r.relays[0].theirs, term: g.vote.term, index: index})
		r.relays = r.relays[1:]
	}
	r.answers = append(r.answers[:min(len(r.answers), maxAnswers-1)], answer{round, index})
	r.cover(g.applied.index)
}

// cover ends the barriers that wait for nothing beyond applied.
func (r *reads) cover(applied uint64) {
	for len(r.answers) > 0 && r.answers[0].index <= applied {
		r.covered = r.answers[0].round
		r.answers = r.answers[1:]
		r.advanced.Raise()
	}
}
