package chunk

import (
	"context"
	"slices"
	"sort"
)

// patches are pieces in file order that do not overlap.
type patches []Piece

// span returns the indexes [i, j) of the patches that overlap [from, to).
func (ps patches) span(from, to int64) (i, j int) {
	i = sort.Search(len(ps), func(k int) bool { return ps[k].End() > from })
	j = i + sort.Search(len(ps)-i, func(k int) bool { return ps[i+k].At >= to })
	return i, j
}

// replace takes [from, to) out of the patches, and puts with in its place.
func (ps patches) replace(from, to int64, with ...Piece) patches {
	i, j := ps.span(from, to)
	var pieces []Piece
	if i < j && ps[i].At < from {
		pieces = append(pieces, ps[i].clip(ps[i].At, from))
	}
	pieces = append(pieces, with...)
	if i < j && ps[j-1].End() > to {
		pieces = append(pieces, ps[j-1].clip(to, ps[j-1].End()))
	}
	return slices.Replace(ps, i, j, pieces...)
}

// over visits [from, to) of the patches laid over a node that starts at the
// given offset. The patches must cover what the node does not.
func (ps patches) over(ctx context.Context, g Getter, node Recipe, at, from, to int64, visit func(Piece) bool) error {
	if from >= to {
		return nil
	}
	i, j := ps.span(from, to)
	for _, p := range ps[i:j] {
		if more, err := node.walk(ctx, g, at, from, p.At, visit); !more || !visit(p.clip(from, to)) {
			return err
		}
		from = p.End()
	}
	_, err := node.walk(ctx, g, at, from, to, visit)
	return err
}

// splice returns r with the patches laid over it, cut off or grown to size. It
// stores the nodes that change, and shares the others with r. A patch that is
// still in memory leaves a hole.
func (r Recipe) splice(ctx context.Context, blobs Blobs, ps patches, size int64) (Recipe, error) {
	if size == 0 {
		return Recipe{}, nil
	}
	r, err := r.patched(ctx, blobs, ps, 0, size)
	for err == nil && len(r.parts) > fanout {
		r.parts, err = r.split(ctx, blobs)
		r.depth++
	}
	for err == nil && r.depth > 0 && len(r.parts) == 1 {
		r, err = r.child(ctx, blobs, r.parts[0])
	}
	return r, err
}

// patched returns the node that starts at from, patched and made to end at to.
// It may have any number of parts.
func (r Recipe) patched(ctx context.Context, blobs Blobs, ps patches, from, to int64) (Recipe, error) {
	out := Recipe{depth: r.depth}
	if r.depth == 0 {
		err := ps.over(ctx, blobs, r, from, from, to, func(p Piece) bool {
			out.extend(p.Extent)
			return true
		})
		return out, err
	}
	for n := 0; from < to; n++ {
		p, end := r.parts[n], to
		if n < len(r.parts)-1 {
			end = min(to, from+p.Length)
		}
		parts := []part{p}
		if i, j := ps.span(from, end); i < j || end-from != p.Length {
			node, err := r.child(ctx, blobs, p)
			if err == nil {
				node, err = node.patched(ctx, blobs, ps[i:j], from, end)
			}
			if err == nil {
				parts, err = node.split(ctx, blobs)
			}
			if err != nil {
				return Recipe{}, err
			}
		}
		out.parts, from = append(out.parts, parts...), end
	}
	return out, nil
}

// extend adds an extent to a leaf, joined to the last one if it continues it.
func (r *Recipe) extend(e Extent) {
	p := part{Extent: e}
	if !e.IsHole() {
		p.dataBytes = e.Length
	}
	if n := len(r.parts); n > 0 {
		if last := &r.parts[n-1]; last.Blob == e.Blob && (e.IsHole() || last.Offset+last.Length == e.Offset) {
			last.Length, last.Rest = last.Length+p.Length, e.Rest
			last.dataBytes += p.dataBytes
			return
		}
	}
	r.parts = append(r.parts, p)
}

// split stores r's parts in as few nodes as hold them, evenly filled.
func (r Recipe) split(ctx context.Context, blobs Blobs) ([]part, error) {
	nodes := make([]part, (len(r.parts)+fanout-1)/fanout)
	for i := range nodes {
		var err error
		node := Recipe{depth: r.depth, parts: r.parts[i*len(r.parts)/len(nodes) : (i+1)*len(r.parts)/len(nodes)]}
		if nodes[i], err = node.store(ctx, blobs); err != nil {
			return nil, err
		}
	}
	return nodes, nil
}
