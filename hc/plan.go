package hc

import (
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// plan is one automatic change: new voters for a subquorum, or else a move of a
// container to the subquorum with this placement and these voters.
type plan struct {
	reason    string
	subquorum SubquorumID
	container GroupID
	placement Placement
	voters    []ident.Node
}

// carryOut makes a planned change, if the epoch is still the one that it was
// planned for.
func (s *cluster) carryOut(r request) bool {
	p := r.plan
	q, c := s.epoch.subquorumPlace(p.subquorum), s.epoch.containerPlace(p.container)
	if r.revised != s.epoch.Number || (q < 0) == (c < 0) || !s.epoch.couldVote(p.voters) {
		return false
	}
	if c >= 0 && (s.epoch.Containers[c].Failover.Phase == Frozen || !s.epoch.Containers[c].canMove()) {
		return false
	}
	s.epoch = s.epoch.next(p.reason)
	if q >= 0 {
		s.epoch.Subquorums[q].Voters = p.voters
	} else {
		s.epoch.move(p.container, p.placement, p.voters)
	}
	return true
}

// couldVote reports whether ids are a few core nodes, in order.
func (e Epoch) couldVote(ids []ident.Node) bool {
	for i, id := range ids {
		if n, found := e.Node(id); !found || n.Edge || i > 0 && id <= ids[i-1] {
			return false
		}
	}
	return 0 < len(ids) && len(ids) <= maxVoters
}

func (p *plan) fields(c *codec.Codec) {
	c.String(&p.reason)
	codec.Uint(c, &p.subquorum)
	codec.Uint(c, &p.container)
	p.placement.fields(c)
	c.Require(len(p.placement.Site) <= maxLabelBytes)
	codec.Slice(c, &p.voters, nodeField)
}
