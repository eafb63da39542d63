package hc

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// ErrPlacement is wrapped by every refusal of a policy that the cluster's nodes
// cannot honour.
var ErrPlacement = errors.New("cannot place the container")

// Policy is what a container's owner asks for. Without Site or Follow, the
// voters are spread over as many sites as there are.
type Policy struct {
	Site   string // keep all voters at this site
	Follow bool   // keep all voters at one site, whichever makes most of the accesses

	// Voters is 3 or 5, and zero means 3. A cluster of fewer than three core
	// nodes makes do with all of them.
	Voters uint8

	// AutoFailover has the root fail the container over when its subquorum is lost.
	// In return the subquorum stops whenever it is out of touch with the root.
	AutoFailover bool

	Durability Durability
	// Retention says which old versions are kept. Consensus only carries it.
	Retention string
}

func (p Policy) size() uint8 { return cmp.Or(p.Voters, subquorumVoters) }

func (p *Policy) fields(c *codec.Codec) {
	c.String(&p.Site)
	c.Bool(&p.Follow)
	codec.Uint(c, &p.Voters)
	c.Bool(&p.AutoFailover)
	p.Durability.fields(c)
	c.String(&p.Retention)
}

// placement says where a policy puts a container that is now at present, when
// asker asks for it.
func (l *layout) placement(p Policy, present Placement, asker ident.Node) (Placement, error) {
	want := Placement{Site: p.Site, Inside: p.Site != "" || p.Follow, Size: p.size()}
	switch {
	case want.Size != subquorumVoters && want.Size != maxVoters:
		return want, fmt.Errorf("%w with %d voters: ask for %d or %d", ErrPlacement, p.Voters, subquorumVoters, maxVoters)
	case p.Follow && p.Site != "":
		return want, fmt.Errorf("%w both at a fixed site and wherever it is used: ask for one of the two", ErrPlacement)
	case p.Follow:
		want.Site = l.startingSite(want, present, asker)
	case !want.Inside && !present.Inside:
		want.Site = present.Site
	}
	if want == present {
		return want, nil
	}
	return want, l.room(want)
}

// startingSite chooses where a container waits to be used: where it is, where
// it was asked for, or failing those at the largest site.
func (l *layout) startingSite(want, present Placement, asker ident.Node) string {
	var sites []string
	if present.Inside {
		sites = append(sites, present.Site)
	}
	if n, found := l.Node(asker); found {
		sites = append(sites, n.Site)
	}
	for _, want.Site = range sites {
		if l.room(want) == nil {
			return want.Site
		}
	}
	staying := l.eligible(Placement{})
	return slices.MaxFunc(staying, func(a, b *seat) int { return staying.at(a.site) - staying.at(b.site) }).site
}

// room explains why there are too few nodes for a placement, if there are.
func (l *layout) room(p Placement) error {
	staying, have := l.eligible(Placement{}), len(l.eligible(p))
	switch {
	case have >= int(p.Size), p.Size == subquorumVoters && have == len(staying):
		return nil
	case !p.Inside:
		return fmt.Errorf("%w with %d voters, as the cluster has %d core nodes: add more, or ask for %d", ErrPlacement, p.Size, have, subquorumVoters)
	case have == 0:
		return fmt.Errorf("%w at the unknown site %q: the sites with core nodes are %q", ErrPlacement, p.Site, staying.sites())
	}
	return fmt.Errorf("%w at %q, which has %d of the %d core nodes that it needs: add nodes there, or leave it spread over the sites", ErrPlacement, p.Site, have, p.Size)
}

// found chooses the voters that an owner's request gets. One that is down is
// better than a site too few, as long as the others can work.
func (l *layout) found(p Placement, present roster) (roster, error) {
	voters := l.share(p, l.choose(p, present, dead))
	if !voters.quorate() {
		return nil, fmt.Errorf("%w, as too few of its voters (%s) are up: start them, or try again later", ErrPlacement, voters)
	}
	return voters, nil
}

func (p Placement) describe() string {
	if p.Inside {
		return fmt.Sprintf("inside %q", p.Site)
	}
	return "spread over the sites"
}
