package meta

import (
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// Beat renews a node's session, and may ask for more. Unlike an op it is not
// queued behind others, and it may be lost or repeated.
type Beat struct {
	Nonce  uint64 // tells the node which of its beats has committed; zero for no beat
	Name   string
	Term   uint64 // as the node knows it: it gets nothing in one that it has not seen begin
	Claims []Claim
	// FirstSeq numbers the first op since the node started. Locks that it took
	// before are those of programs that have lost their mount.
	FirstSeq uint64
}

// Claim recalls the leases of other nodes that exclude a right at a directory.
// If it is to Take one, it does so for the subtree too, and is granted the
// widest scope that is free. What had to be recalled takes a second claim.
type Claim struct {
	Dir   Ino
	Right Right
	Take  bool
	// Narrow takes the directory alone, and nothing under or around it.
	Narrow bool
}

// Expiry ends another node's term, unless it has beaten again since.
//
// Any node may send one once a whole term has passed, by its own clock, since it
// applied that beat. The holder counts from when it sent the beat, which was
// earlier, so it has stopped relying on its leases by then.
type Expiry struct {
	Node  ident.Node
	Beats uint64
}

func (b *Beat) code(c *codec.Codec) {
	if codec.Uint(c, &b.Nonce); b.Nonce == 0 {
		return
	}
	c.String(&b.Name)
	c.Require(len(b.Name) <= MaxNameBytes)
	codec.Uint(c, &b.Term)
	codec.Uint(c, &b.FirstSeq)
	codec.Slice(c, &b.Claims, func(claim *Claim, c *codec.Codec) {
		codec.Uint(c, &claim.Dir)
		codec.Uint(c, &claim.Right)
		c.Require(claim.Right == ReadRight || claim.Right == WriteRight)
		c.Bool(&claim.Take)
		c.Bool(&claim.Narrow)
	})
}

func (e *Expiry) code(c *codec.Codec) {
	codec.Uint(c, &e.Node)
	codec.Uint(c, &e.Beats)
}

func (l *leases) beat(node ident.Node, b Beat) error {
	if b.Nonce == 0 {
		return nil
	}
	l.change(node, func(s *Session) {
		s.Name, s.Live, s.Nonce, s.firstSeq = b.Name, true, b.Nonce, max(s.firstSeq, b.FirstSeq)
		s.Beats++
	})
	for _, c := range b.Claims {
		c.Take = c.Take && b.Term == l.all[node].Term
		if err := l.claim(node, c); err != nil {
			return err
		}
	}
	return nil
}

func (l *leases) expire(e Expiry) {
	if s := l.all[e.Node]; s.Live && !s.Alone && s.Beats == e.Beats {
		l.change(e.Node, func(s *Session) {
			s.Unsettled = s.Unsettled || s.Held().write()
			s.end()
		})
	}
}

// settle is for an op that is due. Ops commit in order, so none of an earlier
// term can follow one of the present term, or one that relies on no term at all.
func (l *leases) settle(node ident.Node, op Op) {
	if s := l.all[node]; s.Unsettled && (op.Term == s.Term || op.Eventual) {
		l.change(node, func(s *Session) { s.Unsettled, s.lostLocks = false, nil })
	}
}
