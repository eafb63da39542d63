package meta

import (
	"cmp"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// A collection removes the blobs that no recipe needs. It reads the recipes from a state
// that has its number, and so misses those that commit later. Their blobs are safe only if
// the holders had heard of the collection when they vouched for them. So from that state
// on, content with older receipts is turned back, to be secured and sent again.

// Collection returns the number of the last that has begun, or zero if the container
// has yet to be founded.
func (t Tree) Collection() (uint64, error) {
	in, err := t.info()
	return in.Collection, err
}

// BeginCollection returns the notice that raises a container's Info.Collection.
func BeginCollection(number uint64) Notice { return &collection{number} }

type collection struct{ number uint64 }

func (*collection) kind() kind            { return kindCollection }
func (n *collection) code(c *codec.Codec) { codec.Uint(c, &n.number) }

func (n *collection) heed(t *txn) error {
	if t.info.Container == 0 || n.number <= t.info.Collection {
		return ErrOutdated
	}
	t.info.Collection = n.number
	t.put(infos.key(), t.info.code)
	return nil
}

// turnsBack reports whether an op's receipts are too old. Its number is not used up.
func (a *applier) turnsBack(op Op) bool {
	return a.cmd.Collection < a.info.Collection && hasBlobs(contentOf(op.Change))
}

// contentOf returns the recipe that a change brings into the container, if any.
func contentOf(change Change) chunk.Recipe {
	switch op := change.(type) {
	case *Write:
		return op.Recipe
	case *Fork:
		return op.Recipe
	case *Request:
		return op.Recipe
	case *Recut:
		return op.Recipe
	case *Prepare:
		return op.Image.Recipe
	}
	return chunk.Recipe{}
}

func hasBlobs(r chunk.Recipe) bool { return r.Size() > 0 && !r.IsInline() }

// Content is a recipe that a container needs.
type Content struct {
	Ino     Ino
	Version OpID // or the op that prepared a transfer which is in doubt
	Recipe  chunk.Recipe
	Holders []ident.Node
	// Like is the recipe that was visited last, if that is of the same file. The two
	// are apt to share most of their nodes.
	Like chunk.Recipe
}

// Contents visits every recipe in the state that may have blobs, until visit fails. Recipes
// move between records, so only a single state, as from Replica.Hold, gives all of them.
func (t Tree) Contents(visit func(Content) error) error { return t.ContentsOf(0, visit) }

// ContentsOf is Contents for one file or, for zero, all.
func (t Tree) ContentsOf(file Ino, visit func(Content) error) error {
	var last Content
	var within []uint64
	if file != 0 {
		within = []uint64{uint64(file)}
	}
	next := func(c Content) error {
		if !hasBlobs(c.Recipe) || file != 0 && c.Ino != file {
			return nil
		}
		if c.Ino == last.Ino {
			c.Like = last.Recipe
		}
		last = c
		return visit(c)
	}
	err := t.each(parcels.key(), nil, func(key, value []byte) error {
		var p parcel
		if err := decode(key, value, p.code); err != nil {
			return err
		}
		return next(Content{Ino: p.image.Inode.Ino, Version: keyOp(key, 0), Recipe: p.image.Recipe, Holders: p.holders})
	})
	version := func(key, value []byte) error {
		var v Version
		if err := decode(key, value, v.code); err != nil {
			return err
		}
		return next(Content{Ino: Ino(keyNumber(key, 0)), Version: keyOp(key, 1), Recipe: v.Recipe, Holders: v.Holders})
	}
	for _, table := range [...]table{formerRecipes, versions} {
		if err == nil {
			err = t.each(table.key(within...), nil, version)
		}
	}
	return err
}

// Needs reports whether this state still has a recipe that an earlier one had.
func (t Tree) Needs(c Content) (needed bool, _ error) {
	_, needed, err := t.Get(c.Version.key(parcels))
	for _, table := range [...]table{versions, formerRecipes} {
		if err == nil && !needed {
			err = t.each(c.Version.of(table, c.Ino), nil, func(key, value []byte) error {
				var v Version
				err := decode(key, value, v.code)
				needed = needed || v.Recipe.Equal(c.Recipe)
				return err
			})
		}
	}
	return needed, err
}

// each is Scan for a visit that can fail.
func (t Tree) each(prefix, from []byte, visit func(key, value []byte) error) (err error) {
	scanErr := t.Scan(prefix, from, func(key, value []byte) bool {
		err = visit(key, value)
		return err == nil
	})
	return cmp.Or(scanErr, err)
}
