package volume

import (
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

// expect starts to fetch a file that is being opened for reading, as the view has it
// now. It does not wait. The check for a newer version takes about as long as the fetch,
// and seldom finds one, so the two are made side by side. c may be nil.
func (c *Container) expect(ino meta.Ino) {
	if c == nil {
		return
	}
	maxBytes := c.blobs.OpenBytes()
	if maxBytes == 0 {
		return
	}
	recipe, err := read(c, func(t meta.Tree) (chunk.Recipe, error) {
		n, err := t.Inode(ino)
		if err != nil || !n.IsRegular() {
			return chunk.Recipe{}, err
		}
		version, err := t.Version(ino, n.Version)
		return version.Recipe, err
	})
	if err != nil { // it is for the open to report
		return
	}
	if recipe.Size() > maxBytes { // it may well be read in parts, so read-ahead is left to judge
		return
	}
	var stored []chunk.Piece
	_ = recipe.Walk(context.Background(), noNodes{}, 0, recipe.Size(), func(p chunk.Piece) bool {
		if !p.Extent.IsHole() {
			stored = append(stored, p)
		}
		return true
	})
	prefetch(c.blobs, stored)
}

// expectAt is expect for a path, which it does not look at unless that may pay.
func (v *Volume) expectAt(path string) {
	for _, c := range v.roster.all() {
		if c.blobs.OpenBytes() == 0 {
			continue
		}
		if at, err := v.cfg.Forest.Resolve(path); err == nil {
			v.find(at.In).expect(at.Ino)
		}
		return
	}
}

// noNodes ends the walk of a recipe that is a tree, as that of a much edited file is.
type noNodes struct{}

func (noNodes) Get(context.Context, chunk.Hash) ([]byte, error) { return nil, errors.ErrUnsupported }
