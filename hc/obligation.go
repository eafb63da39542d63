package hc

import (
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
)

const (
	// obligationTerm is how long the root waits for a subquorum to notice a freeze.
	// The subquorum counts less, as clocks run at slightly different rates.
	obligationTerm   = 10 * time.Second
	obligationMargin = 500 * time.Millisecond

	// renewAfter leaves most of a term for the root to elect a leader in.
	renewAfter = time.Second
)

// obligation is a host's right to lead containers that fail over automatically.
//
// It is renewed by a barrier of the root, one for all groups. A barrier that ends
// without showing a freeze began before the freeze was committed, and the root
// waits a term from then. This is the one timer that safety rests on, so it reads
// a clock: ticks are lost while a process is stopped.
type obligation struct {
	until    time.Duration
	renewing bool
	round    uint64
	sentAt   time.Duration
}

// mandate is the authority on which a log has its voters. It travels in the log,
// because a voter may hear from its leader and yet nothing from the root.
type mandate struct {
	epoch uint64 // that asked for them
	bound bool   // they lead only under an obligation
}

func (m *mandate) fields(c *codec.Codec) {
	codec.Uint(c, &m.epoch)
	c.Bool(&m.bound)
}

// nextMandate is for the voters that this leader appoints.
func (g *Group) nextMandate() mandate { return mandate{epoch: g.goal.epoch, bound: g.isBound()} }

// isBound goes by the log, unless this node knows of a later policy.
func (g *Group) isBound() bool {
	return g.bound || g.mandate.bound && g.spec.Revised <= g.mandate.epoch
}

func (h *Host) obliged() bool { return h.uptime() < h.obligation.until }

func (h *Host) tickObligation() {
	o := &h.obligation
	if o.renewing && h.root.reads.covered >= o.round {
		o.renewing, o.until = false, o.sentAt+obligationTerm-obligationMargin
		for _, g := range h.groups {
			g.bind(g.spec.Policy.AutoFailover)
		}
	}
	if o.renewing || !slices.ContainsFunc(h.groups, (*Group).needsObligation) {
		return
	}
	if now := h.uptime(); o.until == 0 || now-o.sentAt >= renewAfter {
		o.renewing, o.sentAt = true, now
		o.round = h.root.startBarrier()
	}
}

func (g *Group) needsObligation() bool {
	return (g.spec.Policy.AutoFailover || g.isBound()) && (g.member(g.host.self) || slices.Contains(g.named, g.host.self))
}

// bind says whether the group leads only under an obligation. When its owner
// opts in, that waits for the next renewal, so as not to depose a leader; the
// root in turn waits to be told (see Container.Armed).
func (g *Group) bind(bound bool) {
	if g.bound != bound {
		g.bound = bound
		g.ringUpkeep()
	}
}

// mayLead is asked before a leader takes any input. So it commits nothing, and
// starts to answer no read, at a time when a successor could have begun.
func (g *Group) mayLead() bool { return !g.fenced() && (!g.isBound() || g.host.obliged()) }
