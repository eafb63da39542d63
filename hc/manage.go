package hc

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	defaultDeadAfter = 30 * time.Second
	defaultLeaseTerm = 10 * time.Second

	planTicks   = 10  // how often the planner runs while nothing changes
	steadyTicks = 50  // how long a node must be up before it gets work that could wait
	restTicks   = 300 // how long a container stays where its placement has just put it
)

// Management is what the root leader needs to look after the cluster.
type Management struct {
	// DeadAfter is how long a voter may be down before a spare takes its place.
	// Zero means 30 s. A new leader counts afresh.
	DeadAfter time.Duration

	// LeaseTerm is how long a promise that a container's machine has made may
	// hold. A failover waits that long. Zero means 10 s.
	LeaseTerm time.Duration

	// Accesses returns how often a node has used each container since it started,
	// as last heard. It may leave out idle containers, and may be nil. It neither
	// blocks nor calls the host, and the map is only read, before the next call.
	Accesses func(ident.Node) map[GroupID]uint64

	// Manual has this node plan nothing. Leaving nodes are then not replaced,
	// and containers fail over only by command.
	Manual bool
}

type manager struct {
	Management
	*watch // nil unless this node leads the root quorum
}

// watch is what a leader has seen in its term. None of it need outlast that.
type watch struct {
	term    uint64
	spells  map[ident.Node]spell
	placed  uint64 // the epoch that stays is for
	stays   []stay // in order of container
	traffic traffic
	busiest map[GroupID]string

	next, soon verdict // what to do now, and what if all that are up were steady
}

// spell is an unbroken time for which a node has been up, or down.
type spell struct {
	up    bool
	since uint64
}

// stay is a container's placement, and the tick before which it is kept.
type stay struct {
	container GroupID
	placement Placement
	until     uint64
}

func newManager(m Management) manager {
	m.DeadAfter = cmp.Or(m.DeadAfter, defaultDeadAfter)
	m.LeaseTerm = cmp.Or(m.LeaseTerm, defaultLeaseTerm)
	return manager{Management: m}
}

// tickManager has the root's leader watch the cluster and propose its next change.
func (h *Host) tickManager() {
	if !h.manages() {
		return
	}
	m, e := &h.manager, h.epoch
	h.countAccesses()
	if h.now%planTicks != 0 && m.next.epoch == e.Number {
		return
	}
	if p, found := m.next.on(e, h.outlook()); found {
		r := request{verb: verbPlan, now: time.Now(), revised: e.Number, plan: p}
		h.root.drive(func() { h.root.propose(h.self, &message{data: codec.Encode(r.fields)}) })
	}
}

// manages reports whether this node is the manager, and if so has a watch for
// its term.
func (h *Host) manages() bool {
	switch m := &h.manager; {
	case m.Manual || h.root.role != raft.StateLeader:
		m.watch = nil
	case m.watch == nil || m.term != h.root.vote.term:
		m.watch = &watch{term: h.root.vote.term, spells: map[ident.Node]spell{}, traffic: newTraffic()}
	}
	return h.manager.watch != nil
}

// planPending reports whether this node leads the root quorum and is about to
// change the epoch, if need be once some nodes have been up for a little longer.
// The caller holds the lock.
func (h *Host) planPending() bool {
	if !h.manages() {
		return false
	}
	o := h.outlook()
	maps.DeleteFunc(o.ill, func(_ ident.Node, h health) bool { return h == up })
	_, pending := h.manager.soon.on(h.epoch, o)
	return pending
}

// outlook brings the watch up to date, and returns what it shows.
func (h *Host) outlook() outlook {
	o := outlook{ill: h.watchNodes(), resting: h.watchPlacements(), busiest: h.manager.busiest, lagging: map[GroupID][]ident.Node{}}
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
	return voters, g.arrived()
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

// watchNodes returns the core nodes that are not steady.
func (h *Host) watchNodes() map[ident.Node]health {
	m, ill, unreachable := &h.manager, map[ident.Node]health{}, h.unreachable(h.epoch)
	maps.DeleteFunc(m.spells, func(id ident.Node, _ spell) bool { return h.epoch.Expelled(id) })
	for _, n := range h.epoch.Nodes {
		if n.Edge {
			continue
		}
		s, known := m.spells[n.ID]
		if isUp := !slices.Contains(unreachable, n.ID); !known || s.up != isUp {
			s = spell{up: isUp, since: h.now}
			m.spells[n.ID] = s
		}
		switch ticks := h.now - s.since; {
		case s.up && ticks >= steadyTicks:
		case s.up:
			ill[n.ID] = up
		case time.Duration(ticks)*tickInterval < m.DeadAfter:
			ill[n.ID] = down
		default:
			ill[n.ID] = dead
		}
	}
	return ill
}

// watchPlacements returns the containers whose placement has changed lately.
func (h *Host) watchPlacements() map[GroupID]bool {
	m, resting := &h.manager, map[GroupID]bool{}
	if m.placed != h.epoch.Number {
		stays := make([]stay, len(h.epoch.Containers))
		for i, c := range h.epoch.Containers {
			q, _ := h.epoch.Subquorum(c.Subquorum)
			stays[i] = stay{container: c.ID, placement: q.Placement}
			if j := search(m.stays, c.ID, func(s stay) GroupID { return s.container }); j >= 0 {
				if stays[i].until = m.stays[j].until; m.stays[j].placement != q.Placement {
					stays[i].until = h.now + restTicks
				}
			}
		}
		m.placed, m.stays = h.epoch.Number, stays
	}
	for _, s := range m.stays {
		if h.now < s.until {
			resting[s.container] = true
		}
	}
	return resting
}
