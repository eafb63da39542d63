package replication

import (
	"context"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// Placement says where the content of a file or a tree is. Holes do not count
// as bytes, and a file counts once for each of its names.
type Placement struct {
	Files, Bytes, LocalBytes int64
	Pinned                   bool
	// Copies has every holder of some of it, and each other node that has some, by id.
	Copies []Copy
}

// Copy is how much of some content one node has. It is known only of a node
// that is Reachable.
type Copy struct {
	Node      ident.Node
	Bytes     int64
	Reachable bool
}

// Locate asks every node how much it has of a file or a tree.
func (s *Service) Locate(ctx context.Context, name string) (Placement, error) {
	n, err := s.resolve(clean(name))
	if err != nil {
		return Placement{}, err
	}
	over, err := s.pinOver(n)
	if err != nil {
		return Placement{}, err
	}
	p, holders := Placement{Pinned: over != ""}, map[ident.Container]Members{n.In: s.members(n.In)}
	copies, survey := s.keepers.copies()
	p.Copies = copies
	var blobs batch
	var inlineBytes int64 // which every node has, with the metadata
	err = s.walk(ctx, s.rootAt(n), func(f file) error {
		if _, known := holders[f.in]; !known {
			holders[f.in] = s.members(f.in)
		}
		p.Files, p.Bytes = p.Files+1, p.Bytes+f.recipe.DataBytes()
		if f.recipe.IsInline() {
			inlineBytes += f.recipe.Size()
		}
		err := f.recipe.Blobs(ctx, hastyGetter{s, f.in}, chunk.Recipe{}, func(blob chunk.Hash, bytes int64) error {
			found, err := s.has(blob)
			if found {
				p.LocalBytes += bytes
			}
			if blobs.add(&sought{want: want{in: f.in, blob: blob, bytes: bytes}}) {
				survey(ctx, blobs.take(), p.Copies)
			}
			return err
		})
		if outOfReach(err) {
			return nil // the rest of the file counts as being nowhere
		}
		return err
	})
	if err != nil {
		return Placement{}, err
	}
	survey(ctx, blobs.take(), p.Copies)
	p.LocalBytes += inlineBytes
	for i := range p.Copies {
		if p.Copies[i].Reachable {
			p.Copies[i].Bytes += inlineBytes
		}
	}
	var owing Members
	for _, members := range holders {
		owing.Holders = append(owing.Holders, members.Holders...)
	}
	p.Copies = slices.DeleteFunc(p.Copies, func(c Copy) bool { return c.Bytes == 0 && !owing.holds(c.Node) && c.Node < firstBucket })
	slices.SortFunc(p.Copies, func(a, b Copy) int { return int(a.Node) - int(b.Node) })
	return p, ctx.Err()
}

// survey adds to each copy what its node has of some blobs. A fragment counts for its part of one.
func (q *inquiry) survey(ctx context.Context, blobs []*sought, copies []Copy) {
	q.canvass(ctx, blobs)
	for i := range copies {
		c := &copies[i]
		for _, b := range blobs {
			var bytes int64
			for _, d := range b.found {
				if d.Node == c.Node {
					bytes += b.bytes / max(int64(d.Form.Data), 1)
				}
			}
			c.Bytes += min(bytes, b.bytes)
		}
		if q.unheard[c.Node] != nil {
			*c = Copy{Node: c.Node}
		}
	}
}
