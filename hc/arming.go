package hc

import (
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// arming is a set of members that have all pledged to keep obligations, and a
// barrier that began afterwards. If they are still the only members when it ends,
// every later voter is appointed by one that is bound, and so has a bound mandate.
// Without it, a replica that is behind would overlook voters that the epoch has
// named and dropped again.
type arming struct {
	policy  uint64
	members []ident.Node
	round   uint64
}

// arm puts automatic failover in force, once whoever can lead is bound.
func (g *Group) arm() {
	a, policy := &g.inquest.arming, g.spec.Revised
	members := append(nodes(g.conf.GetVoters(), g.conf.GetVotersOutgoing(), g.conf.GetLearners()), g.named...)
	g.inquire(members)
	switch pledged := g.witnesses(members, func(r report) bool { return r.pledge.policy == policy }); {
	case len(pledged) < len(members):
	case a.policy != policy || !slices.Equal(a.members, members):
		*a = arming{policy: policy, members: members, round: g.startBarrier()}
	case g.reads.covered >= a.round:
		g.moveOn(request{verb: verbArm})
	}
}
