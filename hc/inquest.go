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
	inquestTicks = 5   // between rounds of questions
	freshTicks   = 50  // for which an answer shows that its sender is up
	stuckTicks   = 100 // after which a generation that cannot start is given up
)

// inquest is how the root's leader takes a container through a failover: it
// asks nodes for reports, and proposes each step when they allow it. None of this
// is stored. A new leader asks again, and waits afresh.
type inquest struct {
	reports map[ident.Node]dated
	arming  arming

	stage stage
	since uint64 // the tick from which the stage has lasted
}

type dated struct {
	report
	at uint64
}

// stage is a state of affairs that is acted on once it has lasted.
type stage struct {
	term, generation uint64
	phase            Phase
	stuck            bool
}

func (g *Group) inquire(nodes []ident.Node) {
	for _, id := range nodes {
		if id == g.host.self {
			g.noteReport(id, g.report())
		} else if g.host.reaches(id) {
			g.send(id, message{kind: kindInquire})
		}
	}
}

func (g *Group) noteReport(from ident.Node, r report) {
	if g.inquest.reports == nil {
		g.inquest.reports = map[ident.Node]dated{}
	}
	g.inquest.reports[from] = dated{r, g.host.now}
}

// witnesses returns those of some nodes that are up, and have lately reported something.
func (g *Group) witnesses(nodes []ident.Node, says func(report) bool) []ident.Node {
	return slices.DeleteFunc(slices.Clone(nodes), func(id ident.Node) bool {
		r, found := g.inquest.reports[id]
		return !found || g.host.now-r.at > freshTicks || !g.host.reaches(id) || !says(r.report)
	})
}

func (g *Group) anyCore(says func(report) bool) bool {
	return len(g.witnesses(g.host.epoch.cores(), says)) > 0
}

func (g *Group) hasCopy() bool { return g.anyCore(func(r report) bool { return r.head.index > 0 }) }

// lasted returns for how long the container has been in its phase, and stuck or not.
func (g *Group) lasted(stuck bool) time.Duration {
	h, q, f := g.host, &g.inquest, &g.spec.Failover
	if s := (stage{term: h.root.vote.term, generation: f.Generation, phase: f.Phase, stuck: stuck}); s != q.stage {
		q.stage, q.since = s, h.now
	}
	return time.Duration(h.now-q.since) * tickInterval
}

func (h *Host) tickInquests() {
	if h.now%freshTicks == 0 {
		for _, g := range h.groups {
			maps.DeleteFunc(g.inquest.reports, func(_ ident.Node, r dated) bool { return h.now-r.at > freshTicks })
		}
	}
	if h.root.role != raft.StateLeader || h.now%inquestTicks != 0 {
		return
	}
	for _, g := range h.groups {
		switch g.spec.Failover.Phase {
		case Frozen:
			g.seekBase()
		case Starting:
			g.watchStart()
		case Running:
			g.watchSubquorum()
			g.awaitReturns()
		}
	}
}

// moveOn proposes the next step of a failover.
func (g *Group) moveOn(r request) {
	h := g.host
	r.container.ID, r.container.Failover.Generation, r.revised = g.id, g.spec.Failover.Generation, g.spec.Revised
	r.now, r.down = time.Now(), append(r.down, h.unreachable(h.epoch)...)
	h.root.drive(func() { h.root.propose(h.self, &message{data: codec.Encode(r.fields)}) })
}

// quorumIsUp reports whether this node reaches a majority of some voters.
func (h *Host) quorumIsUp(voters []ident.Node) bool { return isQuorum(voters, h.reaches) }

func isQuorum(voters []ident.Node, counts func(ident.Node) bool) bool {
	return len(voters) == 0 || 2*len(slices.DeleteFunc(slices.Clone(voters), counts)) < len(voters)
}

// hasQuorum reports whether the nodes that count could run the log from a state.
func (h head) hasQuorum(counts func(ident.Node) bool) bool {
	return h.index > 0 && isQuorum(nodes(h.conf.GetVoters()), counts) && isQuorum(nodes(h.conf.GetVotersOutgoing()), counts)
}

// watchSubquorum looks after a container that has opted in to automatic failover.
func (g *Group) watchSubquorum() {
	h, c := g.host, &g.spec
	switch {
	case !c.Policy.AutoFailover:
	case !c.Armed:
		g.arm()
	case !h.manager.Manual:
		lost := g.route.via == 0 && !g.applied.hasQuorum(h.reaches)
		if g.applied.index == 0 || g.fenced() {
			lost = !h.quorumIsUp(g.named)
		}
		if g.lasted(lost) >= h.manager.DeadAfter && lost {
			if g.inquire(h.epoch.cores()); g.hasCopy() {
				g.moveOn(request{verb: verbFreeze})
			}
		}
	}
}

// seekBase names the new generation, once nothing that the old one promised can
// still hold. A subquorum that is bound may grant leases until its obligation ends.
func (g *Group) seekBase() {
	h, cores := g.host, g.host.epoch.cores()
	g.inquire(cores)
	wait := h.manager.LeaseTerm + tickInterval // the first tick may come at once
	if g.spec.Policy.AutoFailover {
		wait += obligationTerm
	}
	still := g.witnesses(cores, func(r report) bool { return r.pledge.fence == g.spec.Failover.Generation })
	if g.lasted(false) < wait || len(still) == 0 {
		return
	}
	reports := g.inquest.reports
	from := slices.MaxFunc(still, func(a, b ident.Node) int {
		x, y := reports[a].head, reports[b].head
		// Not by branch: a recovery may have gone back to an earlier one.
		return cmp.Or(cmp.Compare(x.generation, y.generation), cmp.Compare(x.index, y.index))
	})
	base := reports[from].head
	if base.index == 0 {
		return
	}
	f := Failover{From: from, Index: base.index, term: base.term}
	f.Awaited, f.Spare = g.suspects(base)
	// One that stands still with nothing past the base helped to commit nothing there.
	f.Awaited = slices.DeleteFunc(f.Awaited, func(id ident.Node) bool {
		r := reports[id]
		return slices.Contains(still, id) && r.last <= min(base.index, r.head.lineage.shared(base.lineage))
	})
	silent := slices.DeleteFunc(cores, func(id ident.Node) bool { return slices.Contains(still, id) })
	g.moveOn(request{verb: verbThaw, container: Container{Failover: f}, down: silent})
}

// suspects returns the nodes that may have committed commands past a base, and
// how many of them are too few to have done so. Those are its voters, unless a
// change was in flight: the side that was cut off may have taken that anywhere.
func (g *Group) suspects(base head) (ids []ident.Node, spare uint8) {
	voters := nodes(base.conf.GetVoters())
	if base.generation+1 == g.spec.Failover.Generation && base.mandate.epoch >= g.spec.revoted &&
		len(base.conf.GetVotersOutgoing()) == 0 && slices.Equal(voters, g.named) {
		return voters, uint8(len(voters) / 2)
	}
	return g.host.epoch.cores(), 0
}

// watchStart sees a new generation through to its first commit. If its voters or
// all that could begin it are lost first, the container fails over again.
func (g *Group) watchStart() {
	h, f := g.host, &g.spec.Failover
	g.inquire(h.epoch.cores())
	begun := func(r report) bool { return r.head.generation >= f.Generation }
	stuck := !h.quorumIsUp(f.Voters) || !g.anyCore(func(r report) bool { return begun(r) || r.head.position == f.base() })
	switch {
	case g.anyCore(func(r report) bool { return begun(r) && r.head.index > f.Index+1 }):
		g.moveOn(request{verb: verbStarted})
	case g.lasted(stuck) >= stuckTicks*tickInterval && stuck:
		g.moveOn(request{verb: verbFreeze})
	}
}

// awaitReturns notices the nodes that have come over and have no orphans left.
func (g *Group) awaitReturns() {
	f := &g.spec.Failover
	g.inquire(f.Awaited)
	back := g.witnesses(f.Awaited, func(r report) bool { return r.head.generation >= f.Generation && !r.orphans })
	if len(back) > 0 {
		lost := g.witnesses(back, func(r report) bool { return r.head.estate.gap >= f.since })
		g.moveOn(request{verb: verbAccount, container: Container{Failover: Failover{Awaited: back}}, lost: lost})
	}
}
