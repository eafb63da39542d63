package node

import (
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/replication"
)

// layoutOf says which nodes keep a container's content under its policy. One that
// is leaving owes nothing any more, so that the others take over its share.
func layoutOf(epoch *hc.Epoch, c hc.Container) (l replication.Layout) {
	if len(c.Keepers) == 0 {
		return l
	}
	nodes := map[string][]ident.Node{}
	for _, node := range epoch.Nodes {
		if !node.Edge && !node.Leaving {
			nodes[node.Site] = append(nodes[node.Site], node.ID)
		}
	}
	d := c.Policy.Durability
	l.Code = erasure.Code{Data: d.Data, Parity: d.Parity}
	for _, site := range c.Keepers {
		l.Sites = append(l.Sites, nodes[site])
		delete(nodes, site)
	}
	if d.At == "" { // content that is meant for certain sites is left at no others
		for _, site := range slices.Sorted(maps.Keys(nodes)) {
			l.Spares = append(l.Spares, nodes[site])
		}
	}
	return l
}
