package merkle

import (
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
)

const (
	// MaxPaths is the most branches that one step of a Comparison asks for.
	MaxPaths = 64
	// maxLeaf is the most members that are listed instead of being summed up.
	maxLeaf  = fanout
	maxDepth = 2*len(chunk.Hash{}) - 1

	branchFormat = 1
)

// branch is what one set tells another of a subtree: its members, or else its node.
type branch struct {
	leaf    bool
	members []chunk.Hash
	node    node
}

func (b *branch) fields(c *codec.Codec) {
	format := uint8(branchFormat)
	codec.Uint(c, &format)
	c.Require(format == branchFormat)
	if c.Bool(&b.leaf); b.leaf {
		codec.Slice(c, &b.members, func(h *chunk.Hash, c *codec.Codec) { c.Fixed(h[:]) })
		c.Require(len(b.members) <= maxLeaf)
	} else {
		b.node.fields(c)
	}
}

// Branch answers another node's Comparison, in at most 515 bytes. It fails with
// codec.ErrMalformed for what is not a path.
func (s *Set) Branch(p Path) ([]byte, error) {
	if len(p) > maxDepth || len(p) > 0 && slices.Max(p) >= fanout {
		return nil, fmt.Errorf("a path in a Merkle tree: %w", codec.ErrMalformed)
	}
	n, err := s.node(p)
	if err != nil {
		return nil, err
	}
	b := branch{leaf: n.sum().count <= maxLeaf, node: *n}
	if b.leaf {
		err = s.members(p, func(h chunk.Hash) { b.members = append(b.members, h) })
		b.members = b.members[:min(len(b.members), maxLeaf)] // the rest have only just come
	}
	return codec.Encode(b.fields), err
}

// Comparison finds what a set lacks of another, a bounded step at a time. It goes depth
// first, so its memory does not grow with the difference. Either set may change
// meanwhile: what that makes it miss, the next comparison finds.
type Comparison struct {
	set *Set
	due []Path // a stack of the subtrees that differ
}

// Compare starts a comparison.
func (s *Set) Compare() *Comparison { return &Comparison{set: s, due: []Path{nil}} }

// Done reports whether the comparison is over.
func (c *Comparison) Done() bool { return len(c.due) == 0 }

// Step calls ask once, for the other set's Branch at each of some paths, and returns
// the members that this shows to be lacking. After an error the step can be repeated.
func (c *Comparison) Step(ask func([]Path) ([][]byte, error)) (lacking []chunk.Hash, err error) {
	rest := max(len(c.due)-MaxPaths, 0)
	paths := c.due[rest:]
	answers, err := ask(paths)
	if err != nil {
		return nil, err
	}
	if len(answers) != len(paths) {
		return nil, fmt.Errorf("%d branches for %d paths: %w", len(answers), len(paths), codec.ErrMalformed)
	}
	var deeper []Path
	for i, p := range paths {
		var theirs branch
		if codec.Decode(answers[i], theirs.fields) != nil || !theirs.leaf && len(p) == maxDepth {
			return nil, fmt.Errorf("a branch of a Merkle tree, perhaps from a newer release: %w", codec.ErrMalformed)
		}
		if theirs.leaf {
			lacking, err = c.set.appendLacking(lacking, theirs.members)
		} else {
			deeper, err = c.set.appendDiffering(deeper, p, &theirs.node)
		}
		if err != nil {
			return nil, err
		}
	}
	c.due = append(c.due[:rest], deeper...)
	return lacking, nil
}

func (s *Set) appendLacking(lacking, theirs []chunk.Hash) ([]chunk.Hash, error) {
	for _, h := range theirs {
		if found, err := s.has(h); err != nil {
			return nil, err
		} else if !found {
			lacking = append(lacking, h)
		}
	}
	return lacking, nil
}

func (s *Set) appendDiffering(paths []Path, p Path, theirs *node) ([]Path, error) {
	ours, err := s.node(p)
	for d := range byte(fanout) {
		if theirs[d].count > 0 && theirs[d] != ours[d] {
			paths = append(paths, append(slices.Clip(p), d))
		}
	}
	return paths, err
}
