package replication

import (
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// among returns where a write puts its blobs when only some nodes will take them, or
// false if those are too few.
//
// While each site has such a node, that is the layout itself, with a node's neighbours
// standing in for it. Otherwise the fragments that could be placed would survive less
// than the policy says: nothing at all, with Parity sites down. So the write leaves
// whole copies instead, at as many sites as it takes to survive what the policy does,
// or else at all that are left. The followers make the fragments from those.
func (l Layout) among(takes func(ident.Node) bool) (Layout, bool) {
	var open [][]ident.Node
	complete := true
	for i, site := range slices.Concat(l.Sites, l.Spares) {
		if site = slices.DeleteFunc(slices.Clone(site), func(n ident.Node) bool { return !takes(n) }); len(site) > 0 {
			open = append(open, site)
		} else if i < len(l.Sites) {
			complete = false
		}
	}
	if complete {
		return Layout{Code: l.Code, Sites: open[:len(l.Sites)]}, true
	}
	return Layout{Sites: open[:min(len(open), l.copies())]}, len(open) >= l.leastCopies()
}

// leastCopies returns how few sites a write may make do with.
func (l Layout) leastCopies() int {
	if l.coded() {
		return min(l.copies(), int(l.Code.Data))
	}
	return (l.copies() + 1) / 2
}

func (l Layout) equal(o Layout) bool {
	return l.Code == o.Code && slices.EqualFunc(l.Sites, o.Sites, slices.Equal)
}

// members returns those who owe something by the layout.
func (l Layout) members() Members {
	return Members{Holders: slices.Sorted(slices.Values(slices.Concat(l.Sites...))), Layout: l}
}

// responsive reports whether a node, perhaps this one, can be expected to take blobs now.
func (s *Service) responsive(node ident.Node) bool {
	return node == s.config.Self || s.peer(node).up() && !s.peer(node).sender.hung()
}
