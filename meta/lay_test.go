package meta

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func TestViewsAreOrderedByForteScalarAndOrigin(t *testing.T) {
	ops := []pooled{
		{9, Op{Forte: Forte{0, 255}, Stamp: Stamp{9, 9}}},
		{9, Op{Forte: Forte{0, 256}, Stamp: Stamp{1, 9}}},
		{8, Op{Forte: Forte{0, 256}, Stamp: Stamp{2, 1}, Seq: 9}},
		{9, Op{Forte: Forte{0, 256}, Stamp: Stamp{2, 1}}},
		{1, Op{Forte: Forte{0, 256}, Stamp: Stamp{2, 2}}},
		{1, Op{Forte: Forte{1, 3}}},
	}
	if !slices.IsSortedFunc(ops, pooled.compare) || len(ops[0].OrderKey(1)) != OrderKeyBytes {
		t.Error("the keys are out of order")
	}
}

func TestOnlyEventualOpsPayForTheirFields(t *testing.T) {
	op := Op{Seq: 1, Time: epoch, Change: &Yield{}, Ahead: true, Forte: Forte{1, 2}, After: []OpID{{3, 4}}}
	strong := len(codec.Encode(op.Code))
	op.Eventual, op.Name = true, "laptop"
	if got := must(DecodeCommand(Command{Ops: []Op{op}}.Encode())).Ops[0]; strong != 13 || got.Name != op.Name || got.Forte != op.Forte || !slices.Equal(got.After, op.After) {
		t.Errorf("a strong op has %d bytes, and an eventual one is %+v", strong, got)
	}
}

func TestAForestReadsThroughViews(t *testing.T) {
	w := newWorld(t)
	view := w.all[2].edge(2).do("put f 1")
	views := w.Through(func(c ident.Container, read func(Tree) error) error {
		if c == 2 {
			return read(view.Tree)
		}
		return w.Read(c, read)
	})
	if got := must(views.PathOf(must(views.Trace(must(views.Resolve("two/f")).Ino)))); got != "/two/f" {
		t.Errorf("got %q", got)
	}
}

func TestTheHorizonPassesOverWhatIsNotFollowed(t *testing.T) {
	w := newWorld(t)
	w.run(1, "put f 1; put g 2")
	w.SetFollows(func(c ident.Container) bool { return c == ident.Top })
	if h := must(w.Horizon()); len(h.Behind) > 0 || h.Final != must(w.all[1].Stamp()) {
		t.Errorf("got %+v", h)
	}
}

func BenchmarkIssueAndLay(b *testing.B) {
	c := newContainer(b)
	view, ops := kv.NewOverlay(c.store), make([]Op, 0, b.N)
	first, _ := InoRangeIn(ident.Top, 2)
	start := time.Now()
	for i := range b.N {
		ino := first + 1 + Ino(i/2)
		var change Change = &Create{Dir: Root, Name: fmt.Sprint(i), Ino: ino, Mode: TypeRegular}
		if i%2 == 1 {
			change = &Write{Ino: ino, Recipe: hole(1)}
		}
		op, trial, err := Issue(view, 2, Op{Seq: uint64(i + 1), Change: change})
		if err != nil {
			b.Fatal(err)
		}
		trial.Writes.CopyTo(view)
		ops = append(ops, op)
	}
	b.ReportMetric(float64(time.Since(start))/float64(b.N), "ns/issue")
	view, start = kv.NewOverlay(c.store), time.Now()
	for _, op := range ops {
		must(Lay(view, 2, op)).Writes.CopyTo(view)
	}
	b.ReportMetric(float64(time.Since(start))/float64(b.N), "ns/lay")
}
