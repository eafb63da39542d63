package chunk

import (
	"context"
	"math"
)

// Edits leave a file in ever more extents, and leave blobs alive for a few bytes each. A
// ragged stretch is worth cutting afresh, although older versions then share none of it.
const (
	stretchBytes  = 4 << 20
	stretchPieces = 8192

	// A stretch is ragged if its blobs have three quarters as much again that it does
	// not use, or if it has many extents that are smaller than a page.
	minWasteBytes = 256 << 10
	minCrumbs     = 256
	crumbBytes    = 2 << 10
)

// Ragged returns the extents of the ragged stretches from an offset, until those have
// about so many bytes, and the offset at which to go on.
func (r Recipe) Ragged(ctx context.Context, g Getter, from, maxBytes int64) (ragged []Piece, next int64, err error) {
	var stretch []Piece
	judge := func(end int64) {
		if bytes, is := isRagged(stretch, end); is {
			ragged, maxBytes = append(ragged, stretch...), maxBytes-max(bytes, int64(len(stretch))*crumbBytes)
		}
		stretch = stretch[:0]
	}
	next = r.Size()
	err = r.Walk(ctx, g, from, next, func(p Piece) bool {
		if len(stretch) > 0 && (p.At-stretch[0].At >= stretchBytes || len(stretch) == stretchPieces) {
			if judge(p.At); maxBytes <= 0 {
				next = p.At
				return false
			}
		}
		if !p.Extent.IsHole() {
			stretch = append(stretch, p)
		}
		return true
	})
	judge(math.MaxInt64) // what a truncation has cut off is waste too
	return ragged, next, err
}

// isRagged counts of each blob what would lie in the stretch if none of it were overwritten.
func isRagged(stretch []Piece, end int64) (bytes int64, _ bool) {
	var covered int64
	counted := map[Hash]bool{}
	for _, p := range stretch {
		if bytes += p.Length; !counted[p.Blob] {
			counted[p.Blob] = true
			covered += min(p.Offset, p.At-stretch[0].At) + p.Length + min(p.Rest, end-p.End())
		}
	}
	waste, count := covered-bytes, int64(len(stretch))
	return bytes, waste >= minWasteBytes && 4*waste >= 3*bytes || count >= minCrumbs && bytes < count*crumbBytes
}

// Follow makes the edits to the draft that turned one recipe into another. It costs as
// much as those did, however long the file is.
func (d *Draft) Follow(ctx context.Context, from, to Recipe) error {
	if to.IsInline() {
		*d = *NewDraft(d.blobs, to)
		return nil
	}
	if err := d.Truncate(ctx, to.Size()); err != nil {
		return err
	}
	return d.follow(ctx, from, to, 0)
}

func (d *Draft) follow(ctx context.Context, from, node Recipe, at int64) error {
	for _, p := range node.parts {
		same, err := from.has(ctx, d.blobs, node.depth, Piece{At: at, Extent: p.Extent})
		switch {
		case err != nil || same:
		case node.depth == 0:
			err = d.Paste(ctx, p.Extent, at)
		default:
			var child Recipe
			if child, err = node.child(ctx, d.blobs, p); err == nil {
				err = d.follow(ctx, from, child, at)
			}
		}
		if err != nil {
			return err
		}
		at += p.Length
	}
	return nil
}

// has reports whether the tree has a node at just that place or, at depth 0, an extent
// of which this is a part.
func (r Recipe) has(ctx context.Context, g Getter, depth uint8, wanted Piece) (bool, error) {
	var at int64
	for _, p := range r.parts {
		here := Piece{At: at, Extent: p.Extent}
		switch at = here.End(); {
		case at <= wanted.At:
			continue
		case at < wanted.End() || r.depth < depth:
			return false, nil
		case r.depth == 0:
			return here.clip(wanted.At, wanted.End()).Extent == wanted.Extent, nil
		case r.depth == depth:
			return here.Extent == wanted.Extent, nil
		}
		child, err := r.child(ctx, g, p)
		if wanted.At -= here.At; err != nil {
			return false, err
		}
		return child.has(ctx, g, depth, wanted)
	}
	return false, nil
}
