package hc

import (
	"cmp"
	"slices"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	defaultDeadAfter = 30 * time.Second

	planTicks   = 10  // how often the planner runs while nothing changes
	steadyTicks = 50  // how long a node must be up before it gets work that could wait
	restTicks   = 300 // how long a container stays where its placement has just put it
)

// Management is what the root leader needs to look after the cluster.
type Management struct {
	// DeadAfter is how long a voter may be down before a spare takes its place.
	// Zero means 30 s. A new leader counts afresh.
	DeadAfter time.Duration

	// Accesses returns how often a node has used each container since it started,
	// as last heard. It may leave out idle containers, and may be nil. It neither
	// blocks nor calls the host, and the map is only read, before the next call.
	Accesses func(ident.Node) map[GroupID]uint64

	// Manual has this node plan nothing. Leaving nodes are then not replaced.
	Manual bool
}

type manager struct {
	Management
	*watch // nil unless this node leads the root quorum
}

// watch is what a leader has seen in its term. None of it need outlast that.
type watch struct {
	term       uint64
	epoch      uint64 // the last one that was planned for
	spells     map[ident.Node]spell
	placements map[GroupID]stay
	traffic    traffic
	busiest    map[GroupID]string

	checked uint64 // the epoch for which pending holds, until the next plan
	pending bool
}

// spell is an unbroken time for which a node has been up, or down.
type spell struct {
	up    bool
	since uint64
}

// stay is a container's placement, and the tick before which it is kept.
type stay struct {
	Placement
	until uint64
}

func newManager(m Management) manager {
	m.DeadAfter = cmp.Or(m.DeadAfter, defaultDeadAfter)
	return manager{Management: m}
}

// tickManager has the root's leader watch the cluster and propose its next change.
func (h *Host) tickManager() {
	m, e := &h.manager, h.epoch
	if !h.manages() {
		m.watch = nil
		return
	}
	if m.watch == nil || m.term != h.root.vote.term {
		m.watch = &watch{term: h.root.vote.term, traffic: newTraffic()}
	}
	h.countAccesses()
	if h.now%planTicks != 0 && m.epoch == e.Number {
		return
	}
	h.watchNodes()
	h.watchPlacements()
	m.epoch, m.checked = e.Number, 0

	o := h.outlook()
	o.health = func(id ident.Node) health { return m.health(id, h.now) }
	for id, s := range m.placements {
		if h.now < s.until {
			o.resting[id] = true
		}
	}
	if p, found := nextPlan(e, o); found {
		r := request{verb: verbPlan, now: time.Now(), revised: e.Number, plan: p}
		h.root.drive(func() { h.root.propose(h.self, codec.Encode(r.fields), 0) })
	}
}

func (h *Host) manages() bool { return !h.manager.Manual && h.root.role == raft.StateLeader }

// planPending reports whether this node leads the root quorum and is about to
// change the epoch, if need be once some nodes have been up for a little longer.
// The caller holds the lock.
func (h *Host) planPending() bool {
	m := &h.manager
	if !h.manages() {
		return false
	}
	if m.watch != nil && m.checked == h.epoch.Number {
		return m.pending
	}
	o, unreachable := h.outlook(), h.unreachable(h.epoch)
	o.health = func(id ident.Node) health {
		switch {
		case !slices.Contains(unreachable, id):
			return steady
		case m.watch != nil:
			return min(down, m.health(id, h.now))
		}
		return down
	}
	_, pending := nextPlan(h.epoch, o)
	if m.watch != nil {
		m.checked, m.pending = h.epoch.Number, pending
	}
	return pending
}

// outlook returns what does not depend on how patient the planner is.
func (h *Host) outlook() outlook {
	o := outlook{lagging: map[GroupID][]ident.Node{}, resting: map[GroupID]bool{}}
	if h.manager.watch != nil {
		o.busiest = h.manager.busiest
	}
	for _, c := range h.epoch.Containers {
		if voters, arrived := h.actualVoters(c); !arrived {
			o.lagging[c.ID] = voters
		}
	}
	return o
}

// actualVoters returns who votes in a container's log, as far as this node knows,
// and whether the log has got to where the epoch wants it.
func (h *Host) actualVoters(c Container) (voters []ident.Node, arrived bool) {
	g := h.group(c.ID)
	if g == nil || len(g.conf.GetVoters()) == 0 {
		return c.Founders, false
	}
	voters = nodes(g.conf.GetVoters(), g.conf.GetVotersOutgoing())
	return voters, !g.joint() && slices.Equal(voters, g.named)
}

// countAccesses hears each node once a window, and only a few in any one tick.
func (h *Host) countAccesses() {
	m := &h.manager
	if m.Accesses == nil {
		return
	}
	if h.now%windowTicks == 0 {
		m.busiest = m.traffic.endWindow()
		m.traffic.prune(h.epoch)
	}
	for _, n := range h.epoch.Nodes {
		if (h.now+uint64(n.ID))%windowTicks == 0 {
			m.traffic.hear(n, m.Accesses(n.ID))
		}
	}
}

func (h *Host) watchNodes() {
	spells, unreachable := map[ident.Node]spell{}, h.unreachable(h.epoch)
	for _, n := range h.epoch.Nodes {
		s, known := h.manager.spells[n.ID]
		if up := !slices.Contains(unreachable, n.ID); !known || s.up != up {
			s = spell{up: up, since: h.now}
		}
		spells[n.ID] = s
	}
	h.manager.spells = spells
}

func (h *Host) watchPlacements() {
	m := &h.manager
	if m.epoch == h.epoch.Number {
		return
	}
	placements := map[GroupID]stay{}
	for _, c := range h.epoch.Containers {
		q, _ := h.epoch.Subquorum(c.Subquorum)
		s, known := m.placements[c.ID]
		if known && s.Placement != q.Placement {
			s.until = h.now + restTicks
		}
		s.Placement = q.Placement
		placements[c.ID] = s
	}
	m.placements = placements
}

func (m *manager) health(id ident.Node, now uint64) health {
	s, known := m.spells[id]
	switch ticks := now - s.since; {
	case s.up && ticks >= steadyTicks:
		return steady
	case s.up:
		return up
	case known && time.Duration(ticks)*tickInterval >= m.DeadAfter:
		return dead
	}
	return down
}
