package hc

import "time"

// freshness is when a replica was last known to be up to date, by this node's clock
// alone: a barrier that ends shows that it has all that was committed at its start.
type freshness struct {
	known bool
	at    time.Duration

	// A barrier that nobody waits for.
	refreshing bool
	round      uint64
	startedAt  time.Duration
}

func (f *freshness) prove(at time.Duration) { f.known, f.at = true, max(f.at, at) }

// Freshness is what a node knows of its replica without asking anybody.
type Freshness struct {
	// If Known, the machine's Advance has covered every command that was committed
	// Age ago. That holds for any state that is taken after the call.
	Known bool
	Age   time.Duration
	Leads bool
}

// Freshness reports on the group without waking it. Only Barrier and Refresh
// make a replica younger.
func (g *Group) Freshness() Freshness {
	h := g.host
	h.mu.Lock()
	defer h.mu.Unlock()
	g.noteRefresh()
	return Freshness{Known: g.fresh.known, Age: h.uptime() - g.fresh.at, Leads: g.route.leader == h.self}
}

// Refresh starts a barrier and does not wait for it. One is under way at a time.
func (g *Group) Refresh() {
	h := g.host
	h.mu.Lock()
	defer h.mu.Unlock()
	if g.noteRefresh(); !g.fresh.refreshing && !g.removed {
		g.fresh.refreshing, g.fresh.startedAt = true, h.uptime()
		g.fresh.round = g.startBarrier()
	}
}

func (g *Group) noteRefresh() {
	if f := &g.fresh; f.refreshing && g.reads.covered >= f.round {
		f.refreshing = false
		f.prove(f.startedAt)
	}
}
