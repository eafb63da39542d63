package hc

import (
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// way is how the root's leader last reached this node.
type way struct {
	leader   ident.Node
	delegate ident.Node // zero if directly; it may be this node
	until    uint64     // a tick
}

// to returns the delegate by which to reach a node, or zero. A member whose
// delegate has gone quiet does not wait for the leader to notice.
func (w way) to(node ident.Node, now uint64) ident.Node {
	if node != w.leader || now > w.until {
		return 0
	}
	return w.delegate
}

// answers is what a delegate holds for the leader: until all who were asked
// have answered, and until the next tick at most.
type answers struct {
	bundle
	read []byte // its own latest, which goes with the next of them
}

// debt counts the answers that a member owes its delegate. One that is two
// ticks old is taken to be lost.
type debt struct{ fresh, old int }

func (d *debt) pay() {
	if d.fresh > 0 {
		d.fresh--
	} else if d.old > 0 {
		d.old--
	}
}

func (h *Host) sendInward(c cargo, m *message) bool {
	d := &h.relay
	switch delegate := d.way.to(m.to, h.now); {
	case delegate == 0:
		return false
	case c == cargoRead && delegate == h.self:
		h.answerTo(m.to)
		d.answers.read = parcelBody(*m)
	case c == cargoRead:
		// The delegate serves it from a round of its own, as it would a follower.
		read := *m
		read.to = delegate
		h.network.Send(delegate, read.encode())
	case delegate == h.self:
		h.holdAnswer(m.to, h.self, parcelBody(*m))
	default:
		h.ship(delegate, &bundle{leader: m.to, parcels: []parcel{{members: []ident.Node{h.self}, body: parcelBody(*m)}}})
	}
	return true
}

func (h *Host) answerTo(leader ident.Node) {
	if a := &h.relay.answers; a.leader != leader {
		h.shipAnswers()
		*a = answers{bundle: bundle{leader: leader}}
	}
}

func (h *Host) holdAnswer(leader, member ident.Node, body []byte) {
	h.answerTo(leader)
	h.pack(leader, &h.relay.answers.bundle, member, body)
	if p := h.relay.peers[member]; p != nil {
		p.debt.pay()
	}
}

func (h *Host) awaitsAnswers() bool {
	s := h.relay.siteOf(h.self)
	return s != nil && slices.ContainsFunc(s.members, func(p *peer) bool {
		return p.debt != debt{} && !h.relay.answers.names(p.id) && h.reaches(p.id)
	})
}

func (h *Host) shipAnswers() {
	a := &h.relay.answers
	if a.read != nil && len(a.parcels) > 0 {
		h.pack(a.leader, &a.bundle, h.self, a.read)
		a.read = nil
	}
	h.ship(a.leader, &a.bundle)
}

func (h *Host) tickAnswers() {
	h.shipAnswers()
	if s := h.relay.siteOf(h.self); s != nil {
		for _, p := range s.members {
			p.debt = debt{old: p.debt.fresh}
		}
	}
}

// openBundle decodes a bundle and the message of each of its parcels.
func openBundle(from Sender, data []byte) (b bundle, messages []message, err error) {
	if from.Edge {
		return b, nil, errors.New("an edge can neither relay nor be relayed for")
	}
	if len(data) > maxBundleBytes || codec.Decode(data, b.fields) != nil {
		return b, nil, errors.New("its bundle is malformed")
	}
	messages = make([]message, len(b.parcels))
	for i, p := range b.parcels {
		m := &messages[i]
		err := codec.Decode(p.body, func(c *codec.Codec) { m.fields(c, false) })
		if c := cargoOf(m); err != nil || c == cargoNone || c.outward() != b.outward {
			return b, nil, errors.New("its bundle holds a message that is malformed, or is never relayed")
		}
	}
	return b, messages, nil
}

// vetBundle returns the delegate that a bundle passes through, if this node and
// the sender are two neighbours on the way of every message in it. It returns
// zero if the bundle names nodes that this node's epoch lacks, which is no
// fault: the leader will come to speak to them directly.
func (h *Host) vetBundle(from ident.Node, b *bundle) (delegate ident.Node, err error) {
	d := h.delegation()
	near, far := from, h.self // to the leader
	if !b.outward {
		near, far = far, near
	}
	if delegate = near; near == b.leader {
		delegate = far
	}
	known := func(id ident.Node) bool {
		if d.peers[id] != nil {
			return true
		}
		if _, edge := h.epoch.Node(id); edge {
			err = errors.New("its bundle names an edge")
		}
		return false
	}
	if !known(b.leader) || !known(delegate) {
		return 0, err
	}
	for i := range b.parcels {
		p := &b.parcels[i]
		p.members = slices.DeleteFunc(p.members, func(id ident.Node) bool { return !known(id) })
		for _, id := range p.members {
			if id == b.leader || far == b.leader || d.siteOf(id) != d.siteOf(delegate) || near != b.leader && id != far {
				err = errors.New("its bundle names a node that it has no business with")
			}
		}
	}
	return delegate, err
}

// unpack takes the messages that are for this node, and passes on the others.
func (h *Host) unpack(from ident.Node, b *bundle, messages []message) error {
	delegate, err := h.vetBundle(from, b)
	if delegate == 0 || err != nil {
		return err
	}
	d := &h.relay
	d.unpacking = true
	for i, p := range b.parcels {
		for _, member := range p.members {
			m := messages[i]
			m.to = h.self
			if delegate == h.self && cargoOf(&m).wantsAnswer() {
				d.peers[member].debt.fresh++
			}
			switch {
			case b.outward && member == h.self:
				h.receive(b.leader, delegate, &m)
			case b.outward:
				h.ship(member, &bundle{outward: true, leader: b.leader, parcels: []parcel{{members: []ident.Node{member}, body: p.body}}})
			case b.leader == h.self:
				h.receive(member, delegate, &m)
			default:
				h.holdAnswer(b.leader, member, p.body)
			}
		}
	}
	d.unpacking = false
	return nil
}
