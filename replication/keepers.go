package replication

import (
	"context"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// keepers are those who keep the durable copies: a cluster's nodes, or buckets. All that
// concerns this node's own store is the same for both.
type keepers interface {
	// secure is Secure, once this node knows of the container's collection.
	secure(ctx context.Context, c *Container, needs []Need, progress func()) (Receipt, error)
	// search lands what it can of a hunt, and returns why the rest cannot be had.
	search(*hunt) error
	// copies returns all who may have content, with none yet, and a way to add up what they have of some blobs.
	copies() ([]Copy, func(context.Context, []*sought, []Copy))
	// inspect returns the judge for one check, and a way to ask in the end who has not answered it.
	inspect() (judge, func() map[ident.Node]error)
	// sweep is the part of a collection that no keeper does by itself.
	sweep(context.Context, Sweep) (Swept, error)
	// tend works in the background, until the service ends.
	tend()
}

// nodeKeepers are the nodes of a cluster, this one among them.
type nodeKeepers struct{ s *Service }

func (nodeKeepers) secure(ctx context.Context, c *Container, needs []Need, progress func()) (Receipt, error) {
	return c.secureOnNodes(ctx, needs, progress)
}

func (nodeKeepers) search(h *hunt) error { return h.searchNodes() }

func (k nodeKeepers) copies() (copies []Copy, _ func(context.Context, []*sought, []Copy)) {
	s := k.s
	nodes := with(s.config.Nodes().all(), s.config.Self)
	for _, node := range nodes {
		copies = append(copies, Copy{Node: node, Reachable: node == s.config.Self || s.peer(node).up()})
	}
	return copies, s.inquire(indexed, nodes).survey
}

func (k nodeKeepers) inspect() (judge, func() map[ident.Node]error) {
	nodes := k.s.config.Nodes()
	q := k.s.inquire(readBack, nodes.all())
	return q.judge, func() map[ident.Node]error {
		maps.DeleteFunc(q.unheard, func(node ident.Node, _ error) bool { return !slices.Contains(nodes.Core, node) })
		return q.unheard
	}
}

func (nodeKeepers) sweep(context.Context, Sweep) (Swept, error) { return Swept{}, nil }

func (nodeKeepers) tend() {}
