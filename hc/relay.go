package hc

import (
	"github.com/fluidfs/fluidfs/internal/ident"
)

// delegation makes the root quorum's wide-area traffic grow with sites, and not
// with nodes. The leader sends one copy of a message to a site's delegate, which
// hands it to the members and returns their answers in a bundle.
//
// A delegate never speaks for anyone: raft sees each member's own messages,
// which relaying can only lose, repeat or reorder, as any network may. So no
// choice made here needs agreement, and none of it is stored. The leader alone
// picks the ways (sites.go), and a member answers by the way it was asked
// (delegate.go).
type delegation struct {
	epoch uint64 // that sites and peers were made from
	sites []*site
	peers map[ident.Node]*peer // the core nodes, this one too

	unpacking bool // what a bundle causes is sent when all of it has been read

	way     way
	answers answers
	lottery lottery
}

// peer is a core node.
type peer struct {
	id   ident.Node
	site *site
	contact
	debt debt
}

// Delegates returns the node that relays the root quorum's traffic for each
// site that has one. The leader's own site has none, nor has a site of one node.
// Only the leader knows them all; other nodes know their own site's, and name
// for the rest the node that a leader would try first.
func (h *Host) Delegates() map[string]ident.Node {
	h.mu.Lock()
	defer h.mu.Unlock()
	d, leader := h.delegation(), h.root.route.leader
	delegates := map[string]ident.Node{}
	for _, s := range d.sites {
		var delegate ident.Node
		switch {
		case leader == h.self:
			delegate = s.delegateID()
		case d.peers[leader] == nil || d.siteOf(leader) == s:
		case d.siteOf(h.self) == s:
			delegate = d.way.to(leader, h.now)
		default:
			if p := s.first(func(p *peer) bool { return h.reaches(p.id) }); p != nil {
				delegate = p.id
			}
		}
		if delegate != 0 {
			delegates[s.name] = delegate
		}
	}
	return delegates
}

// delegation returns h.relay, brought into line with the epoch.
func (h *Host) delegation() *delegation {
	d := &h.relay
	if d.epoch == h.epoch.Number {
		return d
	}
	oldSites, oldPeers := d.sites, d.peers
	d.epoch, d.sites, d.peers = h.epoch.Number, nil, map[ident.Node]*peer{}
	named := map[string]*site{}
	for _, s := range oldSites {
		named[s.name], s.members = s, nil
	}
	for _, n := range h.epoch.Nodes {
		if n.Edge {
			continue
		}
		if named[n.Site] == nil {
			named[n.Site] = &site{name: n.Site, out: bundle{outward: true, leader: h.self}}
		}
		s, p := named[n.Site], oldPeers[n.ID]
		if p == nil || p.site != s {
			p = &peer{id: n.ID, site: s}
		}
		if len(s.members) == 0 {
			d.sites = append(d.sites, s)
		}
		s.members, d.peers[n.ID] = append(s.members, p), p
	}
	return d
}

// siteOf returns nil for an edge or a stranger.
func (d *delegation) siteOf(id ident.Node) *site {
	if p := d.peers[id]; p != nil {
		return p.site
	}
	return nil
}

func (h *Host) reaches(id ident.Node) bool {
	_, up := h.network.Distance(id)
	return up || id == h.self
}

// divert takes an outgoing message that is not to be sent directly.
func (h *Host) divert(m *message) bool {
	switch c := cargoOf(m); {
	case c == cargoNone:
		return h.withholds(m)
	case c.outward():
		return h.sendOutward(c, m)
	default:
		return h.sendInward(c, m)
	}
}

// noteArrival learns from a message which ways work. Via is the delegate that
// it came by, or zero.
func (h *Host) noteArrival(from, via ident.Node, m *message) {
	switch c := cargoOf(m); {
	case c == cargoNone:
		h.noteRival(m)
	case c == cargoAnswer:
		if p := h.delegation().peers[from]; p != nil {
			p.credit = h.quietTicks()
		}
	case c.wantsAnswer() && m.term >= h.root.vote.term:
		h.relay.way = way{leader: from, delegate: via, until: h.now + h.quietTicks()}
	}
}

// flushRelay sends what an input has left waiting, now that all the messages
// which could share a bundle have been posted.
func (h *Host) flushRelay() {
	if d := &h.relay; !d.unpacking {
		for _, s := range d.sites {
			h.ship(s.delegateID(), &s.out)
		}
		if len(d.answers.parcels) > 0 && !h.awaitsAnswers() {
			h.shipAnswers()
		}
	}
}

func (h *Host) tickRelay() {
	for _, s := range h.delegation().sites {
		h.tickSite(s)
	}
	h.tickAnswers()
}
