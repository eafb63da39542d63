package hc

import (
	"fmt"
	"slices"
)

// refugeAt places a container that fails over inside a site.
func (l *layout) refugeAt(site string, c Container) (Placement, roster, error) {
	p := Placement{Site: site, Inside: true, Size: c.Policy.size()}
	if err := l.room(p); err != nil {
		return p, nil, err
	}
	voters, wanted := l.choose(p, nil, up), min(int(p.Size), len(l.eligible(p)))
	if len(voters) <= wanted/2 {
		return p, nil, fmt.Errorf("%w at %q, where only %d core nodes are up: start more, or choose another site", ErrPlacement, site, len(voters))
	}
	return p, voters, nil
}

// refuge places a container that fails over, on nodes that are up. One that is
// kept inside a site goes where it was asked to, or stays, or goes to the site
// that has the most of them. Failing all that, it is spread over the sites.
func (l *layout) refuge(c Container) (Placement, roster) {
	q, _ := l.Subquorum(c.Subquorum)
	var sites []string
	if c.Failover.site != "" {
		sites = append(sites, c.Failover.site)
	}
	if q.Placement.Inside {
		live := slices.DeleteFunc(l.eligible(Placement{}), func(s *seat) bool { return s.health < up })
		others := live.sites()
		slices.SortStableFunc(others, func(a, b string) int { return live.at(b) - live.at(a) })
		sites = append(append(sites, q.Placement.Site), others...)
	}
	for _, site := range sites {
		// No policy can name a site that has no name.
		if p, voters, err := l.refugeAt(site, c); err == nil && (site != "" || c.Policy.Follow) {
			return p, voters
		}
	}
	p := q.Placement
	if p.Inside {
		p = Placement{Size: p.Size}
	}
	return p, l.choose(p, nil, up)
}

// at returns the policy that says where a failover has put a container.
func (p Policy) at(to Placement, asked bool) Policy {
	switch {
	case !to.Inside:
		p.Site, p.Follow = "", false
	case p.Site != "" || asked && !p.Follow:
		p.Site = to.Site
	}
	return p
}
