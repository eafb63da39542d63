package meta

import (
	"errors"
	"io/fs"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestInodeNumbersSayTheirContainer(t *testing.T) {
	for _, c := range []ident.Container{ident.Top, 2, ident.LastContainer} {
		first, last := InoRangeIn(c, ident.Last)
		if first.Container() != c || (last|copyBit).Container() != c || (last|copyBit)>>63 != 0 || (first + 1).IsTop() ||
			!TopOf(c).IsTop() || TopOf(c).Container() != c || !last.madeBy(ident.Last) {
			t.Errorf("container %d has the top %x, and the range %x to %x", c, TopOf(c), first, last)
		}
	}
}

func TestCopiesKeepDistinctNumbersWhenSequencesOutgrowThem(t *testing.T) {
	w := newWorld(t)
	w.run(2, "put f 1")
	w.failOver(2, w.all[2].index, 1)
	for _, seq := range []uint64{7, 7 + countMask + 1} {
		fork := &Fork{Of: must(w.Resolve("two/f")).Ino, Recipe: hole(int64(2 + seq>>35))}
		w.all[2].commit(Command{Origin: 5, Skips: true, Ops: []Op{{Seq: seq, Change: fork}}}.Encode())
	}
	if w.all[2].check(); len(w.all[2].files()) != 4 {
		t.Errorf("got %q", w.all[2].Tree)
	}
}

func TestPathsCrossGrafts(t *testing.T) {
	w := newWorld(t)
	w.run(3, "mkdir d; put d/f 1")
	w.run(1, "mkdir a; mv two a/b; mv a z; put g 2")
	const want = "/z/b/three/d/f"
	f := must(w.Resolve(want))
	if f.In != 3 || f.Ino.Container() != 3 || must(w.PathOf(f)) != want || must(w.PathOf(must(w.Locate(TopOf(2))))) != "/z/b" {
		t.Errorf("%+v is at %q", f, must(w.PathOf(f)))
	}
	if up := must(w.GraftOf(2)).Dir; up != must(w.Resolve("z")).Ino || must(w.GraftOf(ident.Top)).Dir != Root {
		t.Errorf("the parent of container 2 is %d", up)
	}
	if n, err := w.all[1].Resolve("z/b/three"); !errors.Is(err, ErrElsewhere) || n.MovedTo != 2 {
		t.Errorf("the parent's tree has %+v, %v", n, err)
	}
	var walked []string
	err := w.Walk(Root, func(dir Ino, e Entry) error {
		if walked = append(walked, must(w.Path(dir, e.Name))); e.Name == "d" {
			return fs.SkipDir
		}
		return nil
	})
	if err != nil || !slices.Equal(walked, []string{"/z", "/z/b", "/z/b/three", "/z/b/three/d", "/g"}) {
		t.Errorf("walked %v: %v", walked, err)
	}
	changed := w.Changed()
	w.Drop(3)
	<-changed
	if _, err := w.Resolve(want); !errors.Is(err, ErrNotFound) || !slices.Equal(w.Containers(), []ident.Container{1, 2}) {
		t.Errorf("after a drop: %v", err)
	}
}

func TestAGenesisCarriesItsCharter(t *testing.T) {
	ch := Charter{Container: 4, UID: 5, GID: 6, Mode: 0o2750, Dir: TopOf(2), Name: "four"}
	c := newWorld(t).found(ch)
	top := must(c.Resolve("/"))
	if got := must(DecodeGenesis(ch.Genesis(epoch))); got != ch || top.Mode != TypeDir|0o2750 || top.UID != 5 || len(must(c.Sessions())) > 0 {
		t.Errorf("%+v made %+v", got, top)
	}
	if _, err := DecodeGenesis(Command{Origin: 1}.Encode()); err == nil {
		t.Error("a beat passed for a genesis")
	}
}

func TestTheFirstGraftDecides(t *testing.T) {
	w := newWorld(t)
	c := w.all[1]
	w.run(1, "touch taken")
	c.want(nil, 2, &Graft{Container: 2, Dir: Root, Name: "other"})
	c.want(ErrExists, 1, &Graft{Container: 4, Dir: Root, Name: "taken"})
	w.run(1, "rm taken")
	c.want(ErrExists, 2, &Graft{Container: 4, Dir: Root, Name: "taken"})
	c.want(nil, 1, &Prune{5})
	c.want(ErrNotFound, 2, &Graft{Container: 5, Dir: Root, Name: "five", Insists: true})
	c.want(ErrInvalid, 2, &Graft{Container: 1, Dir: Root, Name: "self"})
	c.want(nil, 2, &Graft{Container: 4, Dir: Root, Name: "two", Insists: true})
	c.want(nil, 1, &Prune{2})
	c.want(nil, 2, &Prune{2})
	c.want(ErrNotFound, 2, &Graft{Container: 2, Dir: Root, Name: "two"})
	if c.check(); len(c.files()) != 1 || len(must(c.ConflictsOf(must(c.record(TopOf(4)))))) != 1 {
		t.Errorf("got %q", c.Tree)
	}
}

func TestAGraftIsOnlyAName(t *testing.T) {
	w := newWorld(t)
	w.run(1, "mkdir d")
	for want, changes := range map[error][]Change{
		ErrBusy: {&Remove{Dir: Root, Name: "two", IsDir: true}, new(w.rename("d", "two", Replace))},
		ErrElsewhere: {
			&Create{Dir: TopOf(2), Name: "f", Mode: TypeRegular}, &SetAttr{Ino: TopOf(2), Fields: FieldMode},
			&SetXattr{Ino: TopOf(2), Name: "x"}, &SetLock{Ino: TopOf(2)},
		},
		ErrCrossContainer: {new(w.rename("d", "two/d", Replace))},
	} {
		for _, change := range changes {
			w.all[1].want(want, 1, change)
		}
	}
	w.all[1].check()
}

func TestForkRulesKeepGrafts(t *testing.T) {
	for _, test := range []struct{ rule, first, late, want string }{
		{"a mkdir of its name", "mv two g", "mkdir g; put g/f 1", "d/ g/> g@B/! g@B/f=1"},
		{"a rename to a directory's name", "mkdir g", "mv two g", "d/ g/ g@B/>!"},
		{"a rmdir above it", "mv two d/g", "rm d", "d/ d/g/>"},
		{"a rmdir of its name", "mv two d", "rm d", "d/>"},
		{"a rename over its name", "mv two d", "mkdir e; mv e d", "d/> d@B/!"},
		{"a directory that comes back", "mv two d", "put d/f 1", "d/> d@B/! d@B/f=1"},
		{"a rename into a removed directory", "rm d", "mv two d/g", "d/ d/g/>"},
		{"a swap", "", "swap two d", "d/> two/"},
		{"a rename after a prune", "prune", "mv two g", "d/"},
	} {
		t.Run(test.rule, func(t *testing.T) {
			w := newWorld(t)
			w.run(1, "mkdir d")
			late := w.all[1].leave(2).run(test.late)
			if test.first == "prune" {
				w.all[1].want(nil, 1, &Prune{2})
			} else {
				w.run(1, test.first)
			}
			late.send(len(late.ops))
			if w.all[1].check(); w.all[1].String() != test.want {
				t.Errorf("got %q, want %q", w.all[1].Tree, test.want)
			}
		})
	}
}

func TestOnlyAContainerThatNobodyNeedsIsSealed(t *testing.T) {
	w := newWorld(t)
	c, top := w.all[3], TopOf(3)
	w.all[1].want(ErrNotPermitted, 1, &Seal{})
	w.all[2].want(ErrNotEmpty, 1, &Seal{})
	w.run(1, "put f 1")
	tr := w.prepare("f", "two/three/f")
	c.want(ErrInDoubt, 1, &Seal{})
	w.all[1].want(nil, 1, tr.Depart())
	w.resolve(tr)
	tr = w.move("two/three/f", "two/f")
	c.want(ErrInDoubt, 1, &Seal{})
	if !must(w.all[2].Finished(must(c.Departures())[0])) {
		t.Fatal("the transfer is not finished")
	}
	c.notify(tr.ID.Forget())

	for node, right := range []Right{2: WriteRight, 3: WriteRight, 4: ReadRight} {
		if node := ident.Node(node); right != NoRight {
			c.beat(node, Claim{top, right, true, false})
			c.want(ErrLeased, 1, &Seal{})
			c.expire(node, c.session(node).Beats)
		}
	}
	c.want(ErrBusy, 1, &Seal{Removed: []ident.Node{3}})
	stale := c.op(2, &Yield{})
	stale.Term--
	c.commit(Command{Origin: 2, Ops: []Op{stale}}.Encode())
	c.want(ErrBusy, 1, &Seal{Removed: []ident.Node{3}})
	c.ops(2, &Yield{})
	c.want(ErrBusy, 1, &Seal{})
	c.want(nil, 1, &Seal{Removed: []ident.Node{3}})
	c.want(nil, 2, &Seal{})

	late := c.op(3, &Create{Dir: top, Name: "f", Mode: TypeRegular})
	late.Ahead, late.Term = true, 0
	c.commit(Command{Origin: 3, Ops: []Op{late}}.Encode())
	c.want(ErrNotFound, 1, &Create{Dir: top, Name: "f", Mode: TypeRegular})
	c.want(ErrNotFound, 1, &SetAttr{Ino: top})
	if must(c.Outcomes(3, 0))[late.Seq].Refusal != ErrNotFound || must(c.Usage()) != (Usage{}) || must(c.Graft(4)).State != GraftRefused {
		t.Errorf("a sealed container has %q", c.Tree)
	}
	if w.Drop(3); must(w.Locate(tr.To.Ino)).In != 2 {
		t.Error("a file's trail ended with a container")
	}
}
