package chunk

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
)

const (
	nodeFormat = 1
	// fanout is the most parts in a recipe or a node. An edit rewrites one
	// node at each depth, so nodes are kept well below the size of a page.
	fanout   = 32
	maxDepth = 16

	// maxNodeBytes is the most that a node of a recipe takes.
	maxNodeBytes = 3 + fanout*(len(Hash{})+2*binary.MaxVarintLen64)
)

// Extent is a run of bytes inside a blob or, with the zero Hash, a hole.
type Extent struct {
	Blob           Hash
	Offset, Length int64
	// Rest is how much of the blob follows the run. So a recipe tells the size of
	// each blob, on which the way that it is kept depends.
	Rest int64
}

// BlobBytes returns the size of the extent's blob.
func (e Extent) BlobBytes() int64 { return e.Offset + e.Length + e.Rest }

// IsHole reports whether the extent reads as zeros and takes no space.
func (e Extent) IsHole() bool { return e.Blob == Hash{} }

// Recipe is the content of one version of a file. It is immutable, and small
// however long the file is: the root of a tree whose other nodes are blobs.
// The zero value is the empty file.
type Recipe struct {
	depth  uint8  // 0 if the parts are the file's extents, and not nodes
	parts  []part // in file order, with no gaps
	inline string // the content itself, instead of parts: see inline.go
}

// part is an extent, or a node and the length of file that it describes.
type part struct {
	Extent
	dataBytes int64 // how much of Length is not holes
}

// Size returns the length of the file.
func (r Recipe) Size() (bytes int64) {
	for _, p := range r.parts {
		bytes += p.Length
	}
	return bytes + int64(len(r.inline))
}

// DataBytes returns the length of the file less its holes.
func (r Recipe) DataBytes() (bytes int64) {
	for _, p := range r.parts {
		bytes += p.dataBytes
	}
	return bytes + int64(len(r.inline))
}

// Equal reports whether two recipes are the same, and so their content. The same
// content can have different recipes, if it was made by different edits.
func (r Recipe) Equal(o Recipe) bool {
	if r.IsInline() != o.IsInline() {
		r, o = r.asBlob(), o.asBlob()
	}
	return r.depth == o.depth && slices.Equal(r.parts, o.parts) && r.inline == o.inline
}

// Code lists the recipe's fields.
func (r *Recipe) Code(c *codec.Codec) {
	if r.codeDepth(c) {
		return
	}
	var size int64
	codec.Slice(c, &r.parts, func(p *part, c *codec.Codec) {
		c.Int(&p.Length)
		c.Int(&p.dataBytes)
		c.Require(p.Length > 0 && p.Length <= math.MaxInt64-size && p.dataBytes >= 0 && p.dataBytes <= p.Length)
		size += p.Length
		switch {
		case r.depth > 0:
			c.Fixed(p.Blob[:])
		case p.dataBytes > 0:
			c.Fixed(p.Blob[:])
			c.Int(&p.Offset)
			c.Require(!p.IsHole() && p.dataBytes == p.Length && p.Offset >= 0 && p.Offset <= MaxBytes-p.Length)
			c.Int(&p.Rest)
			c.Require(p.Rest >= 0 && p.Rest <= MaxBytes-p.Length-p.Offset)
		}
	})
	c.Require(len(r.parts) <= fanout && (r.depth == 0 || len(r.parts) > 0))
}

func (r *Recipe) codeNode(c *codec.Codec) {
	format := uint8(nodeFormat)
	codec.Uint(c, &format)
	c.Require(format == nodeFormat)
	r.Code(c)
	c.Require(!r.IsInline())
}

// MayBeNode tells most other blobs from the nodes of recipes, at a glance.
func MayBeNode(blob []byte) bool {
	return len(blob) > 0 && len(blob) <= maxNodeBytes && blob[0] == nodeFormat
}

// child reads the node that one of r's parts names.
func (r Recipe) child(ctx context.Context, g Getter, p part) (Recipe, error) {
	data, err := g.Get(ctx, p.Blob)
	if err != nil {
		return Recipe{}, err
	}
	var node Recipe
	if codec.Decode(data, node.codeNode) != nil || node.depth != r.depth-1 || node.Size() != p.Length {
		return Recipe{}, fmt.Errorf("recipe node %s: %w", p.Blob, codec.ErrMalformed)
	}
	return node, nil
}

// store writes r as a node, and returns the part that names it.
func (r Recipe) store(ctx context.Context, blobs Blobs) (part, error) {
	blob, err := blobs.Put(ctx, codec.Encode(r.codeNode))
	return part{Extent{Blob: blob, Length: r.Size()}, r.DataBytes()}, err
}
