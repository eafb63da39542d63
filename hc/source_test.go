package hc

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestASitesNodesShareTheFeeding(t *testing.T) {
	const perSite, containers = 6, 24
	g := geography{sites: 2, perSite: perSite}
	for range containers {
		g.subquorums = append(g.subquorums, []ident.Node{1, 2, 3})
	}
	inhabit(t, 1, g, func(t *testing.T, p *planet) {
		feeds, crossings := map[ident.Node]int{}, 0
		for _, s := range p.nodes[perSite:] {
			for _, g := range s.host.groups[1:] {
				feeds[g.source.node]++
				crossings += one(p.node(g.source.node).site != s.site)
			}
		}
		if crossings != containers {
			t.Errorf("%d logs cross the wide area %d times", containers, crossings)
		}
		for id, n := range feeds {
			fair := containers * (perSite - 1) / perSite
			if id <= 3 {
				fair = containers / 3
			}
			if n > 2*fair {
				t.Errorf("node %d feeds %d followers, where %d would be its share", id, n, fair)
			}
		}
	})
}
