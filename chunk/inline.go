package chunk

import (
	"math"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// A recipe can hold a tiny file itself. That takes no more room than the records which
// would say where its blob is, and it is durable when the recipe is. Readers get it as
// a Piece with Bytes, and a Draft starts with it in memory.
const (
	// MaxInlineBytes is the most that a recipe holds.
	MaxInlineBytes = 256
	// inlineDepth stands for the depth of such a recipe in the stored format.
	inlineDepth = math.MaxInt8
)

// Inline returns the draft's content in a recipe that needs no blob, if it is that small
// and all in memory.
func (d *Draft) Inline() (_ Recipe, ok bool) {
	if d.size == 0 || d.size > MaxInlineBytes || len(d.patches) != 1 || int64(len(d.patches[0].Bytes)) != d.size {
		return Recipe{}, false
	}
	return Recipe{inline: string(d.patches[0].Bytes)}, true
}

// IsInline reports whether the recipe holds its content itself.
func (r Recipe) IsInline() bool { return r.inline != "" }

func (r Recipe) inlinePiece() Piece {
	return Piece{Extent: Extent{Length: int64(len(r.inline))}, Bytes: []byte(r.inline)}
}

// asBlob returns the recipe that the same content gets when it is written in one go.
func (r Recipe) asBlob() (blob Recipe) {
	if !r.IsInline() {
		return r
	}
	blob.extend(Extent{Blob: Sum([]byte(r.inline)), Length: int64(len(r.inline))})
	return blob
}

// codeDepth reports whether the recipe is inline, and so has no more fields.
func (r *Recipe) codeDepth(c *codec.Codec) (inline bool) {
	depth := r.depth
	if r.IsInline() {
		depth = inlineDepth
	}
	if codec.Uint(c, &depth); depth == inlineDepth {
		c.String(&r.inline)
		c.Require(r.IsInline() && len(r.inline) <= MaxInlineBytes)
		return true
	}
	if c.Require(depth <= maxDepth); c.Decoding() {
		r.depth = depth
	}
	return false
}
