package meta

import (
	"maps"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// maxGrants is how scattered a node's leases may get before they are all
	// recalled, and it starts again.
	maxGrants = 512
	// maxStages lets a holder finish answering one recall while more arrive.
	maxStages = 3
)

// Session is a node's standing in a container: its leases, and whether it still
// renews them. The log is the only channel. A node claims and renews by Beats,
// sees recalls as it applies them, and answers with a Yield behind its other ops.
type Session struct {
	Name string // of the node

	Live  bool   // it has beaten since its term began
	Alone bool   // there is no other node, so it need not beat
	Term  uint64 // how often its leases have ended all at once
	Beats uint64
	Nonce uint64 // of its last beat
	// Unsettled says that a term ran out under a write lease, so the node may have
	// ops that were acknowledged. Any op of the present term shows that it has none.
	Unsettled bool
	lostLocks []lostLock // while it is Unsettled

	firstSeq uint64 // of its present process
	fence    fence  // only nobody has one

	// stages are what it holds, then what will be left after each recall that
	// it has yet to answer. None means that it holds nothing.
	stages  []stage
	recalls uint64 // how many there have been
}

type stage struct {
	recall uint64
	rights Rights
}

// MayBeAhead reports whether the node may have acknowledged ops that the log lacks.
func (s Session) MayBeAhead() bool { return s.Unsettled || s.Held().write() }

// Held returns the leases that other nodes must respect.
func (s Session) Held() Rights {
	if len(s.stages) == 0 {
		return nil
	}
	return s.stages[0].rights
}

// Usable returns the leases that the node may rely on: those not being recalled.
func (s Session) Usable() Rights {
	if len(s.stages) == 0 {
		return nil
	}
	return s.stages[len(s.stages)-1].rights
}

// Recall returns the number of the last recall, or zero if all are answered.
func (s Session) Recall() uint64 {
	if len(s.stages) < 2 {
		return 0
	}
	return s.recalls
}

// recall asks the node to make do with less.
func (s *Session) recall(cut func(Rights)) {
	rights := maps.Clone(s.Usable())
	if cut(rights); len(rights) > maxGrants {
		clear(rights)
	}
	s.recalls++
	s.stages = append(s.stages[:min(len(s.stages), maxStages-1)], stage{s.recalls, rights})
}

func (s *Session) end() {
	s.Term++
	s.Live, s.stages, s.fence = false, nil, fence{}
}

func (s *Session) code(c *codec.Codec) {
	c.String(&s.Name)
	c.Bool(&s.Live)
	c.Bool(&s.Alone)
	c.Bool(&s.Unsettled)
	codec.Slice(c, &s.lostLocks, (*lostLock).code)
	codec.Uint(c, &s.Term)
	codec.Uint(c, &s.Beats)
	codec.Uint(c, &s.Nonce)
	codec.Uint(c, &s.firstSeq)
	codec.Uint(c, &s.recalls)
	s.fence.code(c)
	codec.Slice(c, &s.stages, func(st *stage, c *codec.Codec) {
		codec.Uint(c, &st.recall)
		st.rights.code(c)
	})
}

// Sessions holds the session of every node. One that has none has the zero Session.
type Sessions map[ident.Node]Session

// Sessions reads them all. The result is the caller's own.
func (t Tree) Sessions() (Sessions, error) {
	var nodes []ident.Node
	if err := t.readOptional(sessions.key(), func(c *codec.Codec) { codeNodes(c, &nodes) }); err != nil {
		return nil, err
	}
	all := Sessions{}
	for _, node := range nodes {
		var s Session
		if err := t.read(sessions.key(uint64(node)), s.code); err != nil {
			return nil, err
		}
		all[node] = s
	}
	return all, nil
}

// Rival returns the most that any node but one holds at a directory, by some
// measure: Session.Held or Session.Usable.
func (all Sessions) Rival(node ident.Node, path Ancestry, rights func(Session) Rights) (most Grant) {
	for other, s := range all {
		if other != node {
			most = most.atLeast(rights(s).At(path))
		}
	}
	return most
}

// Yield answers the recalls up to one. It follows in the outbox every op that
// relied on what it gives up, so whoever sees it has seen those too. The zero
// value answers nothing, and is the op to send for Session.Unsettled.
type Yield struct{ Recall uint64 }

func (*Yield) kind() kind             { return kindYield }
func (op *Yield) code(c *codec.Codec) { codec.Uint(c, &op.Recall) }

func (op *Yield) apply(t *txn) error {
	t.leases.change(t.id.Origin, func(s *Session) {
		for len(s.stages) > 1 && s.stages[1].recall <= op.Recall {
			s.stages = s.stages[1:]
		}
	})
	return nil
}

// Share says that other nodes are coming, so the founder's lease can now expire.
type Share struct {
	// Unused has it recalled too, which spares the others doing so piece by piece.
	Unused bool
}

func (*Share) kind() kind             { return kindShare }
func (op *Share) code(c *codec.Codec) { c.Bool(&op.Unused) }

func (op *Share) apply(t *txn) error {
	t.leases.change(t.id.Origin, func(s *Session) {
		if s.Alone = false; op.Unused && len(s.Usable()) > 0 {
			s.recall(func(r Rights) { clear(r) })
		}
	})
	return nil
}

// Resign ends the term of a node that is stopping, so that nobody has to wait it out.
type Resign struct{}

func (*Resign) kind() kind        { return kindResign }
func (*Resign) code(*codec.Codec) {}

func (*Resign) apply(t *txn) error {
	if !t.leases.all[t.id.Origin].Alone {
		t.leases.change(t.id.Origin, (*Session).end)
	}
	return nil
}
