package meta

import (
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
)

// cut returns a recipe whose first blob stands for how it was cut.
func cut(t *testing.T, size int64, how byte) chunk.Recipe {
	d := chunk.NewDraft(nil, chunk.Recipe{})
	if err := d.Paste(t.Context(), chunk.Extent{Blob: chunk.Hash{how}, Length: size}, 0); err != nil {
		t.Fatal(err)
	}
	return must(d.Recipe(t.Context()))
}

func TestARecutKeepsTheVersionAndMakesNoConflict(t *testing.T) {
	c := newContainer(t)
	c.ops(1, &Share{}, &Resign{})
	f := c.create(Root, "f", TypeRegular)
	c.want(nil, 1, &Write{Ino: f, Recipe: cut(t, 3, 1)})
	base := c.kept("f")
	e := c.edge(2)
	c.want(nil, 1, &Write{Ino: f, Base: base.Version, Recipe: cut(t, 4, 1)})
	was, then := must(c.Inode(f)), c.index

	c.take(3, Root, WriteRight)
	c.want(ErrMovedOn, 1, &Recut{f, base.Version, cut(t, 3, 2)})
	c.want(ErrInvalid, 1, &Recut{f, was.Version, cut(t, 5, 2)})
	c.want(nil, 1, &Recut{f, was.Version, cut(t, 4, 2)})
	c.want(nil, 1, &Recut{f, was.Version, cut(t, 4, 3)})
	if must(c.Inode(f)) != was || !must(c.Version(f, was.Version)).Recipe.Equal(cut(t, 4, 3)) || c.session(3).Recall() != 0 {
		t.Fatalf("the file is %+v, and the lease %+v", must(c.Inode(f)), c.session(3))
	}
	c.ops(3, &Resign{})

	x := c.expirer(1, 3)
	x.report(3, c.index)
	x.report(1, then)
	x.sift(Retention{all: forever})
	c.holds(3, 4, 4, 4)
	now := Kept{f, was.Version}
	if !must(c.Outlived(now, cut(t, 4, 1))) || must(c.Outlived(now, cut(t, 4, 3))) {
		t.Error("only a former recipe is outlived")
	}
	x.report(1, c.index, now)
	x.sift(Retention{all: forever})
	c.holds(3, 4, 4, 4)
	x.expire(Retention{all: forever})
	if c.holds(3, 4); must(c.Register()).Versions != 2 {
		t.Errorf("the former recipes were not counted: %+v", must(c.Register()))
	}

	// The edge makes the same edit.
	if err := e.issue(&Write{Ino: f, Base: base.Version, Recipe: cut(t, 4, 1), Named: true}); err != nil {
		t.Fatal(err)
	}
	if e.drain(); c.String() != "f=4" {
		t.Errorf("the tree is %q", c)
	}
}
