package hc

import (
	"slices"

	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// A member that its delegate failed is spoken to directly for this long, and a
// delegate that failed its site is passed over for this long.
const bypassTicks = 100

// quietTicks is the silence after which a way is given up: two heartbeats, and
// the ticks that a bundle may wait. Answers come as steadily as heartbeats go,
// however far away a member is. With a round trip added, it is still short of
// the election timeout of a member whose beat is half of the leader's.
func (h *Host) quietTicks() uint64 { return 2*h.root.beatTicks + 2 }

// site is some core nodes that are near each other. The root's leader uses all
// of it, and other nodes only the members.
type site struct {
	name     string
	members  []*peer // in order of id
	delegate *peer
	out      bundle
}

// contact is the leader's dealings with one member.
type contact struct {
	credit      uint64 // ticks until it is quiet
	directUntil uint64
	barredUntil uint64 // from being the delegate

	// These wait for the tick. The latest does the work of all before it, so
	// barriers add no wide-area messages, however many nodes make them.
	heartbeat, readIndex []byte
}

func (c *contact) answering() bool { return c.credit > 0 }

func (s *site) delegateID() ident.Node {
	if s.delegate == nil {
		return 0
	}
	return s.delegate.id
}

// first returns the first member that is fit to be the delegate, if one is needed.
func (s *site) first(fit func(*peer) bool) *peer {
	if i := slices.IndexFunc(s.members, fit); i >= 0 && len(s.members) > 1 {
		return s.members[i]
	}
	return nil
}

// relayed reports whether the way to a member is through its delegate. A quiet
// one is spoken to directly, which is the nuclear option, unless there is no
// direct way either: the dead then cost a byte, and not a message each.
func (h *Host) relayed(p *peer) bool {
	return p.site.delegate != nil && (p.answering() && h.now >= p.directUntil || !h.reaches(p.id))
}

func (h *Host) sendOutward(c cargo, m *message) bool {
	p := h.delegation().peers[m.to]
	if p == nil || !h.relayed(p) {
		return false
	}
	switch body := parcelBody(*m); c {
	case cargoHeartbeat:
		p.heartbeat = body
	case cargoReadIndex:
		p.readIndex = body
	default:
		h.pack(p.site.delegate.id, &p.site.out, p.id, body)
	}
	return true
}

// tickSite sends a site what waited for the tick, and reviews the ways to it.
func (h *Host) tickSite(s *site) {
	for _, p := range s.members {
		for _, body := range [][]byte{p.heartbeat, p.readIndex} {
			if body != nil && s.delegate != nil {
				h.pack(s.delegate.id, &s.out, p.id, body)
			}
		}
		if p.answering() {
			if p.credit == 1 && h.relayed(p) {
				p.directUntil = h.now + bypassTicks
			}
			p.credit--
		}
		p.heartbeat, p.readIndex = nil, nil
	}
	h.ship(s.delegateID(), &s.out)

	if h.root.role != raft.StateLeader || s == h.relay.siteOf(h.self) {
		s.delegate = nil
		return
	}
	if s.delegate != nil && h.failing(s) {
		s.delegate.barredUntil = h.now + bypassTicks
		s.delegate = nil
	}
	if s.delegate == nil {
		for _, p := range s.members {
			p.directUntil = 0
		}
		s.delegate = s.first(func(p *peer) bool { return p.answering() && h.now >= p.barredUntil && h.reaches(p.id) })
	}
}

// failing reports whether a site's delegate is gone or quiet, or has failed
// most of the members that can be heard.
func (h *Host) failing(s *site) bool {
	if !slices.Contains(s.members, s.delegate) || len(s.members) == 1 || !s.delegate.answering() || !h.reaches(s.delegate.id) {
		return true
	}
	heard, failed := 0, 0
	for _, p := range s.members {
		if p != s.delegate && p.answering() {
			if heard++; h.now < p.directUntil {
				failed++
			}
		}
	}
	return 2*failed > heard
}
