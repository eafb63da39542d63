package meta

import (
	"crypto/sha256"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
)

// Recut gives a file's current version another recipe for the same bytes. Nothing that
// anybody can see changes, so it needs no lease. Whoever has the former recipe may go on
// reading it and building on it: that stays in the state like a version that has died.
type Recut struct {
	Ino     Ino
	Version OpID
	Recipe  chunk.Recipe
}

func (*Recut) kind() kind { return kindRecut }

func (op *Recut) code(c *codec.Codec) {
	codec.Uint(c, &op.Ino)
	op.Version.code(c)
	op.Recipe.Code(c)
}

func (op *Recut) apply(t *txn) error {
	t.Uncertain = true // so that no op builds on it before it has committed
	n, err := t.Tree.Inode(op.Ino)
	switch {
	case err != nil:
		return err
	case n.Version != op.Version:
		return ErrMovedOn
	case !n.IsRegular() || !hasBlobs(op.Recipe) || op.Recipe.Size() != n.Size || op.Recipe.DataBytes() != n.DataBytes:
		return ErrInvalid
	}
	v, err := t.Version(n.Ino, n.Version)
	if err != nil || v.Recipe.Equal(op.Recipe) {
		return err
	}
	t.put(formerRecipes.key(uint64(n.Ino), uint64(n.Version.Origin), n.Version.Seq, t.index, uint64(t.id.Origin), t.id.Seq), v.code)
	v.cutFrom, v.Recipe, v.Holders = v.written(), op.Recipe, t.holders
	t.put(n.Version.of(versions, n.Ino), v.code)
	t.announce(n.Ino, n.Version)
	return nil
}

// written stands for the recipe that the version was written with.
func (v Version) written() digest {
	if v.cutFrom != (digest{}) {
		return v.cutFrom
	}
	return sha256.Sum256(codec.Encode(v.Recipe.Code))
}

// like reports whether two versions have the same recipe, or had when they were written.
// So a Recut makes no conflict of what would have been none.
func (v Version) like(o Version) bool {
	return v.Recipe.Equal(o.Recipe) || (v.cutFrom != digest{} || o.cutFrom != digest{}) && v.written() == o.written()
}

// Has reports whether a recipe is known to be the version's content.
func (v Version) Has(r chunk.Recipe) bool { return v.like(Version{Recipe: r}) }

func (b *bonds) formerRecipe(key, _ []byte) (bool, error) {
	k := Kept{Ino(keyNumber(key, 0)), keyOp(key, 1)}
	return keyNumber(key, 3) <= b.floor && !b.versions[k] && !b.versions[Kept{Ino: k.Ino}], nil
}

// removeFormerRecipe counts it as a version, since it may free blobs like one.
func (*txn) removeFormerRecipe(r *Register, _, _ []byte) error {
	r.Versions++
	return nil
}
