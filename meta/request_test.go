package meta

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
)

func tiny(content string) chunk.Recipe {
	d := chunk.NewDraft(nil, chunk.Recipe{})
	_ = d.WriteAt(context.Background(), []byte(content), 0)
	recipe, _ := d.Inline()
	return recipe
}

func unleased(t failer) *container {
	c := newContainer(t)
	c.ops(1, &Share{}, &Resign{})
	return c
}

// asking returns a node's next op, for a request that is made in the present state.
func (c *container) asking(node ident.Node, id byte, request Request) Op {
	request.Since, request.Makes = c.index, 3
	op := c.op(node, must(Numbered(&request, ident.Top, node, must(c.Origin(node)).LastIno)))
	op.Request[0] = id
	return op
}

func (c *container) answer(node ident.Node, op Op) error {
	c.commit(Command{Origin: node, Seen: op.Seq - 1, Ops: []Op{op}}.Encode())
	if refusal := must(c.Outcome(OpID{node, op.Seq})).Refusal; refusal != 0 {
		return refusal
	}
	return nil
}

func (c *container) ask(want error, node ident.Node, id byte, request Request) {
	c.t.Helper()
	if err := c.answer(node, c.asking(node, id, request)); !errors.Is(err, want) {
		c.t.Fatalf("%+v: got %v, want %v", request, err, want)
	}
}

func TestRequestsKeepTheTreeWholeAndTakeEffectOnce(t *testing.T) {
	paths := rapid.SampledFrom([]string{"a", "b", "a/b", "a/b/c", "b/a", "", "a/../b", "a//b", "a/b/c/d/e"})
	rapid.Check(t, func(t *rapid.T) {
		c := unleased(t)
		for id := range byte(12) {
			request := Request{
				Method: rapid.SampledFrom([]Method{Put, Put, Append, Mkdir, MoveTo, Delete}).Draw(t, "method"),
				Path:   paths.Draw(t, "path"), NewPath: paths.Draw(t, "new"), Recipe: tiny(fmt.Sprint(id)),
			}
			request.Absent = rapid.Bool().Draw(t, "absent")
			op, before := c.asking(2, id+1, request), c.dump(inodes, entries, versions)
			if rapid.IntRange(0, 3).Draw(t, "orphan") == 0 {
				op = op.Orphaned()
			}
			err := c.answer(2, op)
			after := c.dump(inodes, entries, versions)
			if c.check(); err != nil && after != before {
				t.Fatalf("%+v was refused with %v, and changed the tree", request, err)
			}
			receipt, found, _ := c.Receipt(op.Request)
			if refusal, _ := errors.AsType[Refusal](err); found != refusal.Lasts() || found && receipt.Refusal != refusal {
				t.Fatalf("%+v met %v, and has the receipt %+v, %v", request, err, receipt, found)
			}
			if found {
				if c.ask(nil, 3, id+1, request); c.dump(inodes, entries, versions) != after {
					t.Fatalf("a repeat of %+v changed the tree", request)
				}
			}
		}
	})
}

func TestARequestThatOutlastsTheReceiptsIsNotApplied(t *testing.T) {
	defer func(was uint64) { maxReceipts = was }(maxReceipts)
	maxReceipts = 4
	c := unleased(t)
	first := Request{Method: Put, Path: "f", Recipe: tiny("first")}
	stranded := c.asking(2, 1, first)
	c.ask(nil, 3, 1, first)
	for id := range byte(10) {
		c.ask(nil, 3, id+2, Request{Method: Put, Path: "f", Recipe: tiny("later!")})
	}
	for id := range byte(11) {
		if _, found, _ := c.Receipt(RequestID{id + 1}); found != (id >= 7) {
			t.Errorf("receipt %d is there: %v", id+1, found)
		}
	}
	if err := c.answer(2, stranded); !errors.Is(err, ErrOutdated) || must(c.Resolve("f")).Size != 6 {
		t.Errorf("got %v, and %+v", err, must(c.Resolve("f")))
	}
}

func TestARequestRecallsEvenItsOwnNodeAndLeavesReadersOnItsWay(t *testing.T) {
	c := newContainer(t)
	dir := c.create(Root, "d", TypeDir)
	put := Request{Method: Put, Path: "d/f", Recipe: tiny("f")}
	c.ask(ErrLeased, 1, 1, put)
	c.ops(1, &Yield{Recall: c.session(1).Recall()})
	c.ask(nil, 1, 1, put)
	held := c.session(1).Held()
	if top, below := held.At(Ancestry{Root}), held.At(Ancestry{dir, Root}); top.Self != ReadRight || below.Self != NoRight {
		t.Errorf("it holds %v at the top, and %v below", top, below)
	}
}
