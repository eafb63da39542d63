package replication

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

// Stranded counts what would be lost with a node: blobs, of any version in this
// node's replicas, that it has or may have, and for which no core node that is staying
// gives a receipt. A receipt is for a copy that has been read back, is synced, and is
// never evicted, so this reads once all that the node has, or everything if it is down.
//
// If there is nothing, the node may go, provided that it had ceased to be a holder
// and the replicas had then caught up with their logs.
func (s *Service) Stranded(ctx context.Context, leaving ident.Node) (Shortfall, error) {
	r := rescue{s: s, leaving: leaving, unheard: map[ident.Node]bool{}}
	if len(s.config.Nodes().Core) == 0 {
		return Shortfall{}, errors.New("this node has yet to learn who is in the cluster: try again in a moment")
	}
	if s.config.Follows != nil && !slices.Contains(s.config.Nodes().Core, s.config.Self) {
		return Shortfall{}, errors.New("this node follows only some containers, so it cannot tell what would be lost: run the command on a core node")
	}
	a := audit{
		forest: s.config.Forest,
		getter: func(in ident.Container) chunk.Getter { return hastyGetter{s, in} },
		lacking: func(in ident.Container, batch []audited) ([]audited, error) {
			return r.stranded(ctx, in, batch), ctx.Err()
		},
	}
	err := a.run(ctx)
	a.Unheard = slices.Sorted(maps.Keys(r.unheard))
	return a.Shortfall, err
}

// rescue looks for copies that will outlast a node. Whoever fails to answer is
// taken to have everything if it is that node, and otherwise nothing.
type rescue struct {
	s       *Service
	leaving ident.Node
	unheard map[ident.Node]bool
}

func (r *rescue) stranded(ctx context.Context, in ident.Container, batch []audited) []audited {
	s := r.s
	batch = r.filter(batch, r.leaving, false, func(hashes [][]byte) ([]bool, error) { return s.lacks(ctx, r.leaving, hashes) })
	members, nodes := s.members(in), s.config.Nodes()
	// Two nodes that are both leaving must not each go on the strength of the other's copy.
	stayers := slices.DeleteFunc(slices.Clone(nodes.Core), func(n ident.Node) bool { return n == r.leaving || slices.Contains(nodes.Leaving, n) })
	slices.SortFunc(stayers, func(a, b ident.Node) int {
		return cmp.Or(first(members.holds(a), members.holds(b)), cmp.Compare(s.config.Mesh.Link(a).RTT, s.config.Mesh.Link(b).RTT))
	})
	for _, node := range stayers {
		batch = r.filter(batch, node, true, func(hashes [][]byte) ([]bool, error) { return s.withoutReceipt(ctx, node, hashes) })
	}
	return batch
}

// first orders true before false.
func first(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// filter keeps the blobs that a node lacks, or those that it has, or all if it does not say.
func (r *rescue) filter(batch []audited, node ident.Node, keepLacking bool, ask func([][]byte) ([]bool, error)) []audited {
	if len(batch) == 0 || r.unheard[node] {
		return batch
	}
	hashes := make([][]byte, len(batch))
	for i, b := range batch {
		hashes[i] = b.blob[:]
	}
	lacks, err := ask(hashes)
	if err != nil {
		r.unheard[node] = true
		return batch
	}
	var kept []audited
	for i, b := range batch {
		if lacks[i] == keepLacking {
			kept = append(kept, b)
		}
	}
	return kept
}

// lacks says which blobs a node, perhaps this one, does not have.
func (s *Service) lacks(ctx context.Context, node ident.Node, hashes [][]byte) ([]bool, error) {
	if node != s.config.Self {
		ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
		defer cancel()
		return s.peer(node).lacks(ctx, hashes)
	}
	missing, err := sift(hashes, s.has)
	if err != nil {
		return nil, err
	}
	return lacking(missing, len(hashes))
}

// withoutReceipt has a node, perhaps this one, hold on to the blobs that it has,
// and says which it has not.
func (s *Service) withoutReceipt(ctx context.Context, node ident.Node, hashes [][]byte) (_ []bool, err error) {
	var missing *blobpb.Missing
	if node != s.config.Self {
		missing, err = s.peer(node).sender.keep(ctx, hashes, nil)
	} else if missing, err = sift(hashes, s.hold); err == nil {
		err = s.store.Sync()
	}
	if err != nil {
		return nil, err
	}
	return lacking(missing, len(hashes))
}
