package chunk

import "context"

// Piece is a stretch of a file, starting At an offset: an extent or Bytes that
// are in no blob, as those of a Draft may be.
type Piece struct {
	At int64
	Extent
	Bytes []byte
}

// IsHole reports whether the piece reads as zeros and takes no space.
func (p Piece) IsHole() bool { return p.Bytes == nil && p.Extent.IsHole() }

// End returns the offset just past the piece.
func (p Piece) End() int64 { return p.At + p.Length }

// clip returns what p has of [from, to), which it must overlap.
func (p Piece) clip(from, to int64) Piece {
	from, to = max(from, p.At), min(to, p.End())
	switch {
	case p.Bytes != nil:
		p.Bytes = p.Bytes[from-p.At : to-p.At : to-p.At]
	case !p.IsHole():
		p.Offset, p.Rest = p.Offset+from-p.At, p.Rest+p.End()-to
	}
	p.At, p.Length = from, to-from
	return p
}

// Walk visits the pieces of the file between two offsets, in order, until
// visit returns false.
func (r Recipe) Walk(ctx context.Context, g Getter, from, to int64, visit func(Piece) bool) error {
	if r.IsInline() {
		return patches{r.inlinePiece()}.over(ctx, g, Recipe{}, 0, from, min(to, r.Size()), visit)
	}
	_, err := r.walk(ctx, g, 0, from, to, visit)
	return err
}

// walk is Walk for a node that starts at the given offset of the file.
func (r Recipe) walk(ctx context.Context, g Getter, at, from, to int64, visit func(Piece) bool) (more bool, err error) {
	more = true
	for _, p := range r.parts {
		piece := Piece{At: at, Extent: p.Extent}
		at = piece.End()
		switch {
		case max(from, piece.At) >= min(to, piece.End()):
		case r.depth == 0:
			more = visit(piece.clip(from, to))
		default:
			var node Recipe
			if node, err = r.child(ctx, g, p); err == nil {
				more, err = node.walk(ctx, g, piece.At, from, to, visit)
			}
		}
		if !more || err != nil {
			return false, err
		}
	}
	return true, nil
}

// Blobs visits the blobs that r needs, with the number of the file's bytes
// that each supplies. The nodes of its tree supply none, and are visited before
// they are read. A blob may be visited twice.
//
// It passes over what old has at the same place, so that the cost of an edit
// follows the edit's size and not the file's.
func (r Recipe) Blobs(ctx context.Context, g Getter, old Recipe, visit func(blob Hash, bytes int64) error) error {
	return r.Salvage(ctx, g, old, func(err error) error { return err }, visit)
}

// Salvage is Blobs that goes on past a node which cannot be read, if unread
// returns nil for its error.
func (r Recipe) Salvage(ctx context.Context, g Getter, old Recipe, unread func(error) error, visit func(blob Hash, bytes int64) error) error {
	return r.Parts(ctx, g, old, unread, func(e Extent) error { return visit(e.Blob, e.Length) })
}

// Parts is Salvage that visits extents. That of a node has nothing but its Blob.
func (r Recipe) Parts(ctx context.Context, g Getter, old Recipe, unread func(error) error, visit func(Extent) error) error {
	return r.blobs(ctx, g, 0, &finger{path: []placed{{0, old}}}, unread, visit)
}

func (r Recipe) blobs(ctx context.Context, g Getter, at int64, old *finger, unread func(error) error, visit func(Extent) error) error {
	for _, p := range r.parts {
		var err error
		switch {
		case p.IsHole() || old.blobAt(ctx, g, r.depth, at) == p.Blob:
		case r.depth == 0:
			err = visit(p.Extent)
		default:
			if err := visit(Extent{Blob: p.Blob}); err != nil {
				return err
			}
			var node Recipe
			if node, err = r.child(ctx, g, p); err != nil {
				err = unread(err)
			} else {
				err = node.blobs(ctx, g, at, old, unread, visit)
			}
		}
		if err != nil {
			return err
		}
		at += p.Length
	}
	return nil
}

// finger looks up offsets in a recipe, keeping the nodes that it passed last.
type finger struct{ path []placed }

type placed struct {
	at   int64
	node Recipe
}

// blobAt returns the blob that the tree names at a depth and offset, if any.
func (f *finger) blobAt(ctx context.Context, g Getter, depth uint8, offset int64) Hash {
	for level := 0; level < len(f.path); level++ {
		at, node := f.path[level].at, f.path[level].node
		i := 0
		for ; i < len(node.parts) && at+node.parts[i].Length <= offset; i++ {
			at += node.parts[i].Length
		}
		switch {
		case i == len(node.parts) || node.depth < depth:
			return Hash{}
		case node.depth == depth:
			return node.parts[i].Blob
		case level+1 == len(f.path) || f.path[level+1].at != at:
			child, err := node.child(ctx, g, node.parts[i])
			if f.path = append(f.path[:level+1], placed{at, child}); err != nil {
				// The old recipe only saves work. One that is damaged
				// must not keep its replacement from being stored.
				f.path = nil
			}
		}
	}
	return Hash{}
}
