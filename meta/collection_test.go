package meta

import (
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestOldReceiptsAreTurnedBack(t *testing.T) {
	for _, as := range []func(Op) Op{
		func(op Op) Op { return op },
		Op.Orphaned,
		func(op Op) Op { return op.Eventually("A", Forte{}) },
	} {
		c := newContainer(t)
		f := c.create(Root, "f", TypeRegular)
		c.notify(BeginCollection(2))
		c.notify(BeginCollection(1))
		cmd := Command{Origin: 1, Collection: 1}
		for i, change := range []Change{&SetAttr{Ino: f, Fields: FieldMode, Mode: 1}, &Write{Ino: f, Recipe: hole(3)}, &SetAttr{Ino: f, Fields: FieldMode, Mode: 2}} {
			cmd.Ops = append(cmd.Ops, as(Op{Seq: uint64(2 + i), Change: change}))
		}
		effects := must(Apply(c.store, c.index+1, must(DecodeCommand(cmd.Encode()))))
		if !effects.TurnedBack || c.String() != "f=0,1" || must(c.Origin(1)).Seq != 2 {
			t.Fatalf("with old receipts: %q, %+v", c, effects)
		}
		c.index++
		cmd.Collection = 2
		if c.commit(cmd.Encode()); c.String() != "f=3,2" {
			t.Fatalf("with new receipts: %q", c)
		}
	}
}

func TestContentsAreAllVersionsAndTransfers(t *testing.T) {
	w := newWorld(t)
	w.run(ident.Top, "put a 1; put a 2; put gone 3; rm gone; touch empty")
	w.run(2, "put b 4")
	w.prepare("/two/b", "/b")
	state, release := w.Replica(ident.Top).Hold()
	defer release()
	var got [][2]int64
	err := state.Contents(func(c Content) error {
		got = append(got, [2]int64{c.Recipe.Size(), c.Like.Size()})
		return nil
	})
	if want := [][2]int64{{4, 0}, {1, 0}, {2, 1}, {3, 0}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
}
