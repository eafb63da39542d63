package hc

import (
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// atSites gives a world's nodes sites, a letter each in order of id, that are a
// round trip apart. It comes before the world grows.
func (w *world) atSites(sites string, rtt time.Duration) {
	w.sites = sites
	w.rtt = func(a, b ident.Node) time.Duration {
		if w.siteOf(a) == w.siteOf(b) {
			return time.Millisecond
		}
		return rtt
	}
}

// siteOf calls the founder's site "a", which it has no label for.
func (w *world) siteOf(id ident.Node) string {
	if int(id) > len(w.sites) || w.sites[id-1] == 'a' {
		return ""
	}
	return w.sites[id-1 : id]
}

// manageByHand turns the planner off, so that voters stay as a test puts them.
func (w *world) manageByHand() {
	w.management.Manual = true
	for _, n := range w.nodes {
		if n.host != nil {
			n.host.manager.Manual = true
		}
	}
}

func (n *simNode) ask(r request) { n.host.root.Propose(codec.Encode(r.fields)) }

// decide has the root quorum commit a new epoch, by way of the first node that is up.
func (w *world) decide(r func(Epoch) request) {
	w.t.Helper()
	n := w.nodes[slices.IndexFunc(w.nodes, func(n *simNode) bool { return n.host != nil })]
	e, start := n.host.Epoch(), w.now
	w.until("there is a new epoch", func() bool {
		if (w.now-start)%(electionTicks*w.tickSteps) == 0 {
			n.ask(r(e))
		}
		return n.host.epoch.Number > e.Number
	})
}

func (w *world) create() (id GroupID) {
	w.t.Helper()
	w.decide(func(e Epoch) request {
		id = e.LastContainer + 1
		return creation(e, Policy{})
	})
	return id
}

// moveTo asks for a container to go to a subquorum of these voters.
func moveTo(id GroupID, voters ...ident.Node) func(Epoch) request {
	return func(e Epoch) request {
		return request{verb: verbPlan, revised: e.Number, plan: plan{container: id, placement: Placement{Size: 3}, voters: voters}}
	}
}

// votersOf asks for a container's subquorum to change its voters.
func votersOf(id GroupID, voters ...ident.Node) func(Epoch) request {
	return func(e Epoch) request {
		c, _ := e.Container(id)
		return request{verb: verbPlan, revised: e.Number, plan: plan{subquorum: c.Subquorum, voters: voters}}
	}
}

// spy shows a test every message that is sent singly, and loses those that it turns down.
func (w *world) spy(pass func(from *simNode, m message) bool) {
	w.onSend = func(from *simNode, data []byte) bool {
		m, single := decoded(data)
		return !single || pass(from, m)
	}
}

// decoded reads a message, unless it is a bundle.
func decoded(data []byte) (m message, single bool) {
	err := codec.Decode(data, func(c *codec.Codec) { m.fields(c, false) })
	return m, err == nil
}

func (w *world) leaderOf(id GroupID) *simNode {
	n := w.nodes[slices.IndexFunc(w.nodes, func(n *simNode) bool { return n.host != nil })]
	return w.nodes[n.host.Group(id).Status().Leader-1]
}
