package meta

import (
	"fmt"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func TestEachChangeLeavesOneAction(t *testing.T) {
	w := newWorld(t)
	late := w.all[1].leave(2).run("put g 9")
	w.run(1, "mkdir d; put d/f 1; ln d/f l; chmod l 7; rm l; tag d/f x; touch g; mv d/f g; swap d g; swap d g")
	late.send(2)
	w.move("g", "two/g")
	w.run(2, "edit g 2")
	all := slices.DeleteFunc(w.history(Position{}, must(w.Horizon()).Latest, 1), func(a Action) bool { return a.At.Ino.IsTop() })
	const want = "create /d; create /d/f; write /d/f; link /l; change /l; remove /l; change /d/f; create /g; rename /d/f /g; " +
		"rename /d /g; rename /g /d; rename /d /g; rename /g /d; conflict /g@B; write /g@B; rename /g /two/g; write /two/g"
	if got := w.tells(all); got != want {
		t.Errorf("got %s", got)
	}
	if a := all[len(all)-3]; a.Origin != 2 || a.Type != TypeRegular || !a.Time.After(epoch) {
		t.Errorf("got %+v", a)
	}
}

func TestHistoryKeepsANodesOrderAndItsEpochs(t *testing.T) {
	w := newWorld(t)
	var clock Clock
	clock.Observe(must(w.Horizon()).Latest)
	const count = 3 * actionsPerPage
	outboxes := map[ident.Container][]Op{}
	for i := range count {
		clock.Observe(Stamp{Epoch: uint64(i / 100)})
		id := ident.Container(1 + i*i%7%3)
		first, _ := InoRangeIn(id, 4)
		create := &Create{Dir: TopOf(id), Name: fmt.Sprint(i), Ino: first + Ino(i+1), Mode: TypeRegular}
		outboxes[id] = append(outboxes[id], Op{Seq: uint64(len(outboxes[id]) + 1), Change: create, Stamp: clock.Next()})
	}
	for id, ops := range outboxes {
		w.all[id].commit(Command{Origin: 4, Ops: ops}.Encode())
	}
	h := must(w.Horizon())
	all := w.history(Position{}, h.Latest, 7)
	if len(all) != count+2 || w.tells(all[:2]) != "create /two; create /two/three" {
		t.Fatalf("got %s", w.tells(all))
	}
	for i, a := range all[2:] {
		if a.At.Name != fmt.Sprint(i) || a.Position.Stamp.Epoch != uint64(i/100) {
			t.Fatalf("action %d is %+v", i, a)
		}
	}
	for _, last := range []int{0, 1, 200, count + 2, count + 3} {
		after := must(w.Last(last, h.Latest, func(Action) bool { return true }))
		if got := w.history(after, h.Latest, 50); !slices.Equal(got, all[max(len(all)-last, 0):]) {
			t.Errorf("the last %d are %d actions", last, len(got))
		}
	}
	after := must(w.Last(1, h.Final, func(a Action) bool { return a.At.Name == "5" }))
	if got := must(w.History(after, h.Final, 1)); got[0] != all[7] {
		t.Errorf("the last that matches is %+v", got)
	}

	if len(h.Behind) != 2 || h.Final == h.Latest {
		t.Fatalf("idle containers leave the horizon %+v", h)
	}
	for _, id := range h.Behind {
		w.all[id].commit(Command{Stamp: h.Latest}.Encode())
	}
	if now := must(w.Horizon()); now.Final != h.Latest || len(now.Behind) > 0 {
		t.Errorf("after they have been told the time: %+v", now)
	}
	if w.Drop(3); must(w.Horizon()).Final != (Stamp{}) {
		t.Error("the horizon has passed a container that this node has not read")
	}
}

// BenchmarkUnpack applies the ops of a small file, in batches as an outbox sends them.
func BenchmarkUnpack(b *testing.B) {
	const batch = 64
	store, recipe := kv.NewOverlay(nil), hole(100)
	must(Apply(store, 1, must(DecodeCommand(Genesis(1, 0, 0, epoch)))))
	first, _ := InoRangeIn(ident.Top, 1)
	cmd, seq, ino := Command{Origin: 1}, uint64(0), first
	b.ReportAllocs()
	for b.Loop() {
		ino++
		for _, change := range []Change{
			&Create{Dir: Root, Name: fmt.Sprint("file-", ino-first), Ino: ino, Mode: TypeRegular},
			&Write{Ino: ino, Recipe: recipe}, &SetAttr{Ino: ino, Fields: FieldMtime},
		} {
			seq++
			cmd.Ops = append(cmd.Ops, Op{Seq: seq, Time: epoch, Change: change, Ahead: true})
		}
		if len(cmd.Ops) >= batch {
			must(Apply(store, seq, cmd))
			cmd.Ops = cmd.Ops[:0]
		}
	}
}
