package meta

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestAFileLeavesAndComesBack(t *testing.T) {
	w := newWorld(t)
	w.run(1, "put f 1; tag f x; chmod f 3072")
	w.run(2, "put g 2; ln g h")
	was := must(w.Resolve("f"))
	w.move("f", "two/g")
	w.shows("| g=1,3072,x h=2 |")
	n := must(w.Locate(was.Ino))
	if left, err := w.all[1].Inode(was.Ino); !errors.Is(err, ErrElsewhere) || left.MovedTo != 2 || n.In != 2 || n.Hops != 1 || !n.Mtime.Equal(was.Mtime) {
		t.Errorf("%+v left %+v, %v", n, left, err)
	}
	for _, change := range []Change{
		&Write{Ino: was.Ino, Base: was.Version}, &SetAttr{Ino: was.Ino}, &Link{Ino: was.Ino, Dir: Root, Name: "l"}, &SetLock{Ino: was.Ino},
	} {
		w.all[1].want(ErrElsewhere, 1, change)
	}

	w.run(2, "edit g 3; untag g x; tag g y")
	for size, want := range map[int64]bool{1: true, 3: false} {
		if base, same, err := w.all[2].Arrived(was.Ino, hole(size)); same != want || err != nil || base.Version != n.Version {
			t.Errorf("a draft on content %d gets the base %+v, %v, %v", size, base, same, err)
		}
	}
	w.move("two/g", "two/three/g")
	w.move("two/three/g", "f")
	if w.shows("f=3,1024,y | h=2 |"); must(w.Resolve("f")).Ino != was.Ino {
		t.Error("the file has another number")
	}
}

func TestTransfersThatAreRefused(t *testing.T) {
	w := newWorld(t)
	w.run(1, "mkdir d; put f 1; put linked 2; ln linked again; put locked 3; put fat 4")
	w.run(2, "mkdir d; put f 5")
	c := w.all[1]
	c.beat(1)
	c.want(nil, 1, &SetLock{Ino: must(c.Resolve("locked")).Ino, Lock: Lock{Right: ReadRight}})
	for i := range MaxImageBytes / MaxXattrValueBytes {
		c.want(nil, 1, &SetXattr{Ino: must(c.Resolve("fat")).Ino, Name: fmt.Sprint(i), Value: strings.Repeat("v", MaxXattrValueBytes)})
	}
	for _, test := range []struct {
		from, to string
		mode     RenameMode
		want     error
	}{
		{"d", "two/x", Replace, ErrCrossContainer},
		{"linked", "two/x", Replace, ErrCrossContainer},
		{"locked", "two/x", Replace, ErrCrossContainer},
		{"fat", "two/x", Replace, ErrCrossContainer},
		{"f", "two/f", Exchange, ErrCrossContainer},
		{"absent", "two/x", Replace, ErrNotFound},
		{"f", "two/f", NoReplace, ErrExists},
		{"f", "two/d", Replace, ErrIsDir},
		{"f", "two/three", Replace, ErrBusy},
		{"f", "g", Replace, ErrInvalid},
	} {
		if _, err := w.tryPrepare(1, w.rename(test.from, test.to, test.mode)); !errors.Is(err, test.want) {
			t.Errorf("%+v: got %v", test, err)
		}
	}
	for i := range maxTransfers {
		w.prepare("f", fmt.Sprint("two/", i))
	}
	if _, err := w.tryPrepare(1, w.rename("f", "two/x", Replace)); !errors.Is(err, ErrInDoubt) {
		t.Errorf("one transfer too many: %v", err)
	}
}

func TestOnlyTheImagedFileDeparts(t *testing.T) {
	for _, script := range []string{"edit f 2", "chmod f 7", "tag f x", "save f 1", "rm f", "ln f g", "mv f g"} {
		w := newWorld(t)
		w.run(1, "put f 1")
		tr := w.prepare("f", "two/f")
		w.run(1, script)
		if w.all[1].do(1, tr.Depart()) == nil || must(w.all[1].Verdict(tr)) == nil {
			t.Errorf("%q did not abort the transfer", script)
		}
		if w.resolve(tr); len(w.all[2].files()) != 1 {
			t.Errorf("after %q the destination has %q", script, w.all[2].Tree)
		}
	}
}

func TestAForgottenAbortStillStands(t *testing.T) {
	w := newWorld(t)
	w.run(1, "put f 1; put g 2")
	tr := w.prepare("f", "two/f")
	w.resolve(tr)
	for range 100 {
		w.move("g", "two/g")
		w.move("two/g", "g")
	}
	if l, _, _ := w.all[1].ledger(tr.ID, docket{}); len(l.open) != 1 {
		t.Errorf("the source still has %+v", l)
	}
	w.all[1].want(ErrMovedOn, 1, tr.Depart())
	w.shows("f=1 g=2 |  |")
}

func TestWhatDependsOnADecisionWaitsForIt(t *testing.T) {
	w := newWorld(t)
	w.run(1, "put f 1; put g 2")
	w.run(2, "mkdir d; put v 3; put other 4")
	c, d, v := w.all[2], must(w.Resolve("two/d")).Ino, must(w.Resolve("two/v"))
	late := c.leave(2).run("edit v 5")
	first, second := w.prepare("f", "two/v"), w.prepare("g", "two/d/g")
	for _, change := range []Change{
		&Create{Dir: d, Name: "g", Mode: TypeDir}, &Remove{Dir: TopOf(2), Name: "d", IsDir: true}, &Remove{Dir: TopOf(2), Name: "v"},
		&Write{Ino: v.Ino, Base: v.Version}, &Link{Ino: v.Ino, Dir: d, Name: "l"}, new(w.rename("two/other", "two/v", Replace)),
	} {
		c.want(ErrInDoubt, 1, change)
	}
	if _, err := c.Lookup(d, "g"); !errors.Is(err, ErrInDoubt) || must(c.Inode(d)).Settled() == nil || must(c.Inode(v.Ino)).Settled() == nil {
		t.Errorf("a read: %v", err)
	}
	if c.commit(Command{Origin: 2, Ops: late.ops}.Encode()); !must(c.Origin(2)).Awaits(late.ops[0].Seq) {
		t.Fatal("an acknowledged op did not wait")
	}

	// A lease holds up no finish, and its holder sees nothing change that it could read.
	c.beat(3, Claim{TopOf(2), WriteRight, true, false})
	c.wantRights(3, map[Ino]Right{TopOf(2): WriteRight})
	before := must(c.Inode(TopOf(2)))
	w.all[1].want(nil, 1, first.Depart())
	w.resolve(first)
	w.resolve(second)
	if before.doubts--; must(c.Inode(TopOf(2))) != before || c.session(3).Recall() != 0 {
		t.Errorf("the finish changed %+v", before)
	}
	c.ops(3, &Resign{})
	late.send(1)
	w.shows("g=2 | d/ other=4 v=1 v@B=5! |")
}

func TestLateOpsOnAFileThatHasLeft(t *testing.T) {
	for late, want := range map[string]string{
		"edit f 2; edit f 3; chmod f 7": "f@B=3,7! | f=1 |",
		"edit f 1; edit f 2":            "f@B=2! | f=1 |",
		"edit f 1":                      "| f=1 |",
		"edit f 2; mv f g":              "g=2 | f=1 |",
		"save f 2":                      "f=2 | f=1 |",
		"mv f g":                        "| f=1 |",
		"mv f g; edit g 2":              "f@B=2! | f=1 |",
		"chmod f 7; tag f x; rm f":      "| f=1 |",
		"ln f g; edit f 2":              "g=2 | f=1 |",
	} {
		t.Run(late, func(t *testing.T) {
			w := newWorld(t)
			w.run(1, "put f 1")
			b := w.all[1].leave(2).run(late)
			w.move("f", "two/f")
			b.send(len(b.ops))
			w.shows(want)
		})
	}
}

// Transfers are begun, decided, aborted and finished in any order and any number of
// times, from news of any age, among ops that are acknowledged and commit late.
func TestTransfersLoseNothing(t *testing.T) {
	bubble.Serial(t)
	rapid.Check(t, func(t *rapid.T) {
		w, wanted := newWorld(t), map[int64]bool{}
		var (
			known     []Transfer
			repeats   []func()
			nodes     [3]*away
			victims   = map[TransferID]int64{}
			committed = map[TransferID]bool{}
			followed  []Action
		)
		send := func(c *container, n Notice) {
			repeats = append(repeats, func() { c.notify(n) })
		}
		deliver := func(a *away, count int) {
			a.c.commit(Command{Origin: a.node, Ops: a.ops[:min(count, len(a.ops))]}.Encode())
			for seq, o := range must(a.c.Outcomes(a.node, 0)) {
				if o.Refusal != 0 {
					t.Fatalf("acknowledged op %d was refused: %v", seq, o.Refusal)
				}
			}
			origin := must(a.c.Origin(a.node))
			a.ops = slices.DeleteFunc(a.ops, func(op Op) bool { return !origin.Awaits(op.Seq) })
		}
		for id, c := range w.all {
			w.run(id, fmt.Sprintf("put a %d; put b %d", id, id+3))
			wanted[int64(id)], wanted[int64(id+3)] = true, true
			c.after = c.check
		}
		pick := func(label string) ident.Container { return ident.Container(rapid.IntRange(1, 3).Draw(t, label)) }
		for range 60 {
			step := rapid.IntRange(0, 11).Draw(t, "step")
			var tr Transfer
			if len(known) > 0 {
				tr = known[len(known)-1-rapid.IntRange(0, len(known)-1).Draw(t, "transfer")]
			} else if step > 4 {
				step = 2
			}
			switch from := w.all[tr.Source()]; step {
			case 0, 1:
				id := pick("late")
				if a := nodes[id-1]; a != nil && len(a.ops) > 0 {
					deliver(a, rapid.IntRange(1, 10).Draw(t, "batch"))
				} else {
					nodes[id-1] = w.all[id].leave(3)
					nodes[id-1].wander(t, wanted)
				}
			case 2, 3, 4:
				name := func() string { return rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "name") }
				op := Rename{FromDir: TopOf(pick("from")), FromName: name(), ToDir: TopOf(pick("to")), ToName: name()}
				to := w.all[op.ToDir.Container()]
				victim, _ := to.Resolve(op.ToName)
				if tr, err := w.tryPrepare(ident.Node(rapid.IntRange(1, 2).Draw(t, "node")), op); err == nil {
					known, victims[tr.ID] = append(known, must(to.Transfers())...), victim.Size
					known = append(known, tr)
				}
			case 5, 6:
				if from.do(tr.ID.Op.Origin, tr.Depart()) == nil {
					committed[tr.ID], wanted[victims[tr.ID]] = true, false
					delete(wanted, 0)
				}
			case 7:
				from.notify(tr.Abort())
				send(from, tr.Abort())
			case 8, 9:
				if verdict := must(from.Verdict(tr)); verdict != nil {
					w.all[tr.ID.To].notify(verdict)
					send(w.all[tr.ID.To], verdict)
				}
			case 10:
				if must(w.all[tr.ID.To].Finished(tr.ID)) {
					send(from, tr.ID.Forget())
				}
			case 11:
				if len(repeats) > 0 {
					rapid.SampledFrom(repeats).Draw(t, "repeat")()
				}
				h := must(w.Horizon())
				for _, id := range h.Behind {
					w.all[id].commit(Command{Stamp: h.Latest}.Encode())
				}
			}
			w.checkEachFileIsInOnePlace(known)
			var at Position
			if len(followed) > 0 {
				at = followed[len(followed)-1].Position
			}
			followed = append(followed, w.history(at, must(w.Horizon()).Final, 5)...)
		}

		for _, tr := range known {
			w.resolve(tr)
		}
		present := map[int64]bool{}
		for i, a := range nodes {
			if a != nil {
				if deliver(a, len(a.ops)); len(a.ops) > 0 {
					t.Fatal("ops wait for nothing")
				}
			}
			for _, n := range w.all[ident.Container(i+1)].files() {
				present[n.Size] = true
			}
		}
		for content, want := range wanted {
			if want && !present[content] {
				t.Fatalf("content %d is missing from %q, %q and %q", content, w.all[1].Tree, w.all[2].Tree, w.all[3].Tree)
			}
		}
		all := w.history(Position{}, must(w.Horizon()).Latest, 1000)
		if !slices.Equal(followed, all[:len(followed)]) {
			t.Fatal("a follower saw no prefix of the history")
		}
		w.checkHistoryReplays(all, len(committed))
	})
}

// checkEachFileIsInOnePlace counts a transfer that has committed as one.
func (w *world) checkEachFileIsInOnePlace(known []Transfer) {
	places := map[Ino]int{}
	for _, tr := range known {
		places[tr.To.Ino] = 0
	}
	for _, c := range w.all {
		for ino := range places {
			if _, err := c.Inode(ino); err == nil {
				places[ino]++
			}
		}
		for _, tr := range must(c.Transfers()) {
			if must(w.all[tr.Source()].decision(tr)).committed {
				places[tr.To.Ino]++
			}
		}
	}
	for ino, count := range places {
		if count != 1 {
			w.t.Fatalf("inode %x is in %d places", ino, count)
		}
	}
}

// checkHistoryReplays runs the actions in their order, on one flat table of names.
// Each must find what it needs, and they must end with what the containers have.
func (w *world) checkHistoryReplays(all []Action, transfers int) {
	names := map[Link]Ino{}
	key := func(at Link) Link { return Link{Dir: at.Dir, Name: at.Name} }
	for len(all) > 0 {
		end := 1 + slices.IndexFunc(append(all[1:], Action{}), func(a Action) bool { return a.Position != all[0].Position })
		op := all[:end]
		for _, a := range op {
			if a.Verb == Renamed && a.From.Dir.Container() != a.At.Dir.Container() {
				transfers--
			}
			if gone := map[Verb]Link{Removed: a.At, Renamed: a.From}[a.Verb]; names[key(gone)] == gone.Ino {
				delete(names, key(gone))
			} else if len(op) == 1 {
				w.t.Fatalf("%+v finds %x", a, names[key(gone)])
			}
			switch holder := names[key(a.At)]; a.Verb {
			case Removed:
			case Written, Changed:
				if holder != a.At.Ino {
					w.t.Fatalf("%+v finds %x", a, holder)
				}
			default:
				names[key(a.At)] = a.At.Ino
			}
		}
		all = all[end:]
	}
	err := w.Walk(Root, func(dir Ino, e Entry) error {
		at := Link{Dir: dir, Name: e.Name}
		if names[at] != e.Ino {
			return fmt.Errorf("the history gives %x for %+v", names[at], e)
		}
		delete(names, at)
		return nil
	})
	if err != nil || len(names) > 0 || transfers != 0 {
		w.t.Fatalf("%v; names left over: %v; transfers: %d", err, names, transfers)
	}
}
