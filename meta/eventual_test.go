package meta

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// apart returns the edges A and B, which have a common start and nothing else.
func apart(t failer, start string) (c *container, a, b *edge) {
	c = newContainer(t)
	founder := c.leave(1).run(start)
	founder.send(len(founder.ops))
	return c, c.edge(1), c.edge(2)
}

func shows(t *testing.T, tree Tree, want string) {
	t.Helper()
	if got := tree.String(); got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}

// C sees what A and B have done, in the order of its view, and works on that. The log
// then takes all of A's ops first, or all of B's, and has to make the same of C's.
func TestWorkSurvivesEitherDecisionOfTheLog(t *testing.T) {
	for _, test := range []struct{ name, start, a, b, view, then, aFirst, bFirst string }{
		{"the winner is edited", "put f 1", "edit f 2", "edit f 3", "f=2 f@B=3!", "edit f 4; chmod f 7; tag f x", "f=4,7,x f@B=3!", "f=3 f@A=4,7,x!"},
		{"the copy is edited", "put f 1", "edit f 2", "edit f 3", "f=2 f@B=3!", "edit f@B 4; chmod f@B 7; ln f@B g", "f=2 f@B=4,7! g=4,7", "f=4,7 f@A=2! g=4,7"},
		{"the winner is saved", "put f 1", "edit f 2", "edit f 3", "f=2 f@B=3!", "save f 4", "f=4 f@B=3!", "f=3 f@C=4!"},
		{"the copy is saved", "put f 1", "edit f 2", "edit f 3", "f=2 f@B=3!", "save f@B 4", "f=2 f@B=4", ""},
		{"the copy is removed", "put f 1", "edit f 2", "edit f 3", "f=2 f@B=3!", "rm f@B", "f=2", ""},
		{"the copy is kept", "put f 1", "edit f 2", "edit f 3", "f=2 f@B=3!", "mv f@B f", "f=3", ""},
		{"both are kept", "put f 1", "edit f 2", "edit f 3", "f=2 f@B=3!", "dismiss f@B", "f=2 f@B=3", ""},
		{"the copy is renamed", "put f 1", "edit f 2", "edit f 3", "f=2 f@B=3!", "mv f@B g", "f=2 g=3", ""},
		{"they are swapped", "put f 1", "edit f 2", "edit f 3", "f=2 f@B=3!", "swap f@B f", "f=3 f@B=2", ""},
		{"both are removed", "put f 1", "edit f 2", "edit f 3", "f=2 f@B=3!", "rm f; rm f@B", "", ""},
		{"the copy of a create is removed", "", "put f 2", "put f 3", "f=2 f@B=3!", "rm f@B", "f=2", ""},
		{"the copy of a save is kept", "put f 1", "save f 2", "save f 3", "f=2 f@B=3!", "mv f@B f", "f=3", ""},
		{"the copy is made like the winner", "put f 1", "edit f 2", "edit f 3", "f=2 f@B=3!", "edit f@B 2; rm f@B", "f=2", ""},
		{"a file with two renames", "put f 1", "mv f g", "mv f h", "g=1", "mv g i", "i=1", ""},
		{"and its removal", "put f 1", "mv f g", "mv f h", "g=1", "rm g", "", ""},
		{"files that are alike", "", "put f 1", "put f 1", "f=1", "edit f 2; mv f g", "g=2", ""},
		{"and their removal", "", "put f 1", "put f 1", "f=1", "rm f", "", ""},
		{"merged directories", "", "mkdir d; put d/f 1", "mkdir d; put d/g 2", "d/ d/f=1 d/g=2", "put d/h 3; rm d/g; mv d e", "e/ e/f=1 e/h=3", ""},
		{"and their removal", "", "mkdir d; put d/f 1", "mkdir d; put d/g 2", "d/ d/f=1 d/g=2", "rm d/f; rm d/g; rm d", "", ""},
	} {
		t.Run(test.name, func(t *testing.T) {
			for first, want := range map[ident.Node]string{1: test.aFirst, 2: test.bFirst} {
				c, a, b := apart(t, test.start)
				third := c.edge(3).meet(a.do(test.a)).meet(b.do(test.b))
				shows(t, third.Tree, test.view)
				shows(t, third.do(test.then).Tree, test.aFirst)
				if third.drain(first); test.bFirst == "" {
					want = test.aFirst
				}
				shows(t, c.Tree, want)
			}
		})
	}
}

// In every interleaving of two nodes' ops, the tree is one of these.
func TestInterleavings(t *testing.T) {
	bubble.Serial(t)
	for _, test := range []struct {
		fault, start, a, b string
		want               []string
	}{
		{"each other's content", "", "mkdir t; put t/f 1; mv t a", "mkdir t; put t/f 2; mv t b", []string{"a/ a/f=1 b/ b/f=2"}},
		{"each other's subtree", "", "mkdir t; mkdir t/s; touch t/s/f; mv t a", "mkdir t; mkdir t/s; touch t/s/g; mv t b", []string{"a/ a/s/ a/s/f=0 b/ b/s/ b/s/g=0"}},
		{"each other's new folder", "", "mkdir t; mv t a; touch a/f", "mkdir t; touch t/g", []string{"a/ a/f=0 t/ t/g=0"}},
		{"each other's temporary file", "", "put t 1; mv t a", "put t 2; mv t b", []string{"a=1 b=2"}},
		{"one that is alike", "", "put t 1; mv t a", "put t 1; mv t b", []string{"a=1 b=1"}},
		{"a removal takes a file that is alike", "", "put f 1; rm f", "put f 1", []string{"f=1", "f@B=1!"}},
		{"one content is a conflict", "", "put f 1", "put f 1", []string{"f=1"}},
		{"a renamed and removed directory returns", "mkdir d; put d/f 1", "mv d e; rm e/f; rm e", "chmod d 7; put g 2", []string{"g=2"}},
		{"or one that was never uploaded", "", "mkdir d; put d/f 1; mv d e; rm e/f; rm e", "touch f; rm f", []string{""}},
		{"or one that both made and removed", "", "mkdir d; touch d/f; rm d/f; rm d", "mkdir d; touch d/g; rm d/g; rm d", []string{""}},
		{"or made, and one removed", "", "mkdir d; rm d", "mkdir d; touch d/g; mv d e", []string{"e/ e/g=0"}},
		{"copies breed", "put f 1", "edit f 2; edit f 4", "edit f 3; save f 5; edit f 7", []string{"f=4 f@B=7!", "f=7 f@A=4!"}},
		{"an edit is hidden in a backup", "put f 1", "edit f 2", "mv f b; put f 3; rm b", []string{"f=2 f@B=3!", "f=3 f@A=2!"}},
	} {
		t.Run(test.fault, func(t *testing.T) {
			var interleave func(order []ident.Node, left [2]int)
			interleave = func(order []ident.Node, left [2]int) {
				for i := range left {
					if rest := left; left[i] > 0 {
						rest[i]--
						interleave(append(order, ident.Node(i+1)), rest)
					}
				}
				if left != [2]int{} {
					return
				}
				c, a, b := apart(t, test.start)
				a.do(test.a).meet(b.do(test.b))
				for _, origin := range order {
					a.deliver(origin, 1)
				}
				if c.check(); !slices.Contains(test.want, c.String()) {
					t.Fatalf("the order %v made %q", order, c.Tree)
				}
			}
			_, a, b := apart(t, test.start)
			interleave(nil, [2]int{len(a.do(test.a).pool), len(b.do(test.b).pool)})
		})
	}
}

func TestOneConflictIsOneCopy(t *testing.T) {
	c, a, b := apart(t, "put f 1")
	third, fourth := c.edge(3).meet(b.do("edit f 3")), c.edge(4).do("edit f 6")
	b.meet(third.do("edit f 4; save f 5")).do("edit f 6")
	a.do("edit f 2").drain()
	before := b.catchUp().files()

	third.drain()
	b.drain()
	for name, n := range c.files() {
		if before[name].Ino != n.Ino {
			t.Errorf("%s was not in the view as inode %d", name, n.Ino)
		}
	}
	fourth.drain()
	shows(t, c.Tree, "f=2 f@C=6!")
}

func TestANodeGoesOnWithTheWinnerOrWithItsOpenFile(t *testing.T) {
	c, a, b := apart(t, "put f 1")
	mine := must(b.do("edit f 3").Resolve("f"))
	a.do("edit f 2").drain()
	b.catchUp().do("edit f 4")
	if err := b.try(&Write{Ino: mine.Ino, Base: mine.Version, Recipe: hole(5)}); err != nil {
		t.Fatal(err)
	}
	b.drain()
	shows(t, c.Tree, "f=4 f@B=5!")
}

func TestAnOpenCopyOutlivesTheViewThatMadeIt(t *testing.T) {
	c, a, b := apart(t, "put f 1")
	a.do("edit f 2")
	open := must(b.do("edit f 3").meet(a).Resolve(b.spell("f@B")))
	b.drain(2).catchUp()
	if _, err := b.Inode(open.Ino); !errors.Is(err, ErrNotFound) || must(b.Bearer(open.Ino, open.Version)) != must(b.Resolve("f")).Ino {
		t.Fatalf("the copy is still there: %v", err)
	}
	if err := b.try(&Write{Ino: open.Ino, Base: open.Version, Recipe: hole(4)}); err != nil {
		t.Fatal(err)
	}
	b.drain()
	shows(t, c.Tree, "f=4 f@A=2!")
}

func TestAnEditThroughAHandleBeatsARemovalThatTheViewHas(t *testing.T) {
	for named, want := range map[bool]string{true: "d/ d/f=2", false: ""} {
		c, a, b := apart(t, "mkdir d; put d/f 1")
		open := must(b.Resolve("d/f"))
		if err := b.meet(a.do("rm d/f; rm d")).try(&Write{Ino: open.Ino, Base: open.Version, Recipe: hole(2), Named: named}); err != nil {
			t.Fatal(err)
		}
		b.drain()
		shows(t, c.Tree, want)
	}
}

func TestAUserWhoSawTheEditInTheBackupKeepsTheName(t *testing.T) {
	c, a, b := apart(t, "put f 1")
	a.do("edit f 2").drain()
	b.do("mv f old").catchUp().do("put f 3").drain()
	shows(t, c.Tree, "f=3 old=2")
}

func TestANodeThatWasAwayRevivesNothing(t *testing.T) {
	c, a, b := apart(t, "mkdir d; put d/f 1")
	carrier := c.edge(3).meet(b.do("put g 2"))
	b.drain().do("chmod d/f 7; put h 3")
	a.catchUp().do("rm d/f; rm d; rm g").drain()
	for _, p := range carrier.pool {
		if c.carry(p) {
			t.Fatal("an op has committed twice")
		}
	}
	shows(t, b.catchUp().Tree, "h=3")
	b.drain()
	shows(t, c.Tree, "h=3")
}

func TestAClockDecidesNothing(t *testing.T) {
	const month = 30 * 24 * time.Hour
	for _, skew := range []time.Duration{-month, 0, month} {
		c, a, b := apart(t, "put f 1")
		b.skew = skew
		shows(t, a.do("edit f 2").meet(b.do("edit f 3")).Tree, "f=2 f@B=3!")
		shows(t, b.meet(a).do("edit f 4").Tree, "f=4 f@B=3!")
		a.meet(b).do("edit f 5").drain()
		shows(t, c.Tree, "f=5 f@B=3!")
	}
}

func TestAFileWithTwoNamesMayBeItsOwnRival(t *testing.T) {
	c, a, b := apart(t, "put f 1")
	loser := c.edge(4).do("edit f 8")
	a.do("edit f 9; put g 2").drain()
	loser.drain()
	b.do("ln f g").drain().catchUp()
	f := must(c.Resolve("f"))
	c.edge(3).do("rm g; ln f g").drain()
	if err := b.try(&Write{Ino: f.Ino, Base: f.Version, Recipe: hole(3)}); err != nil {
		t.Fatal(err)
	}
	b.drain()
	shows(t, c.Tree, "f=3 f@D=8! g=3")
}

func TestAWriteThatNoRuleTakesIsKept(t *testing.T) {
	c, _, b := apart(t, "mkdir d; put f 1")
	cmd := b.do("edit f 2").batch(false)
	cmd.Ops[0].Change.(*Write).at = Link{Dir: must(c.Resolve("f")).Ino, Name: "x"}
	c.commit(cmd.Encode())
	if c.check(); len(c.contents()[2]) != 1 {
		t.Errorf("got %q", c.Tree)
	}
}

func TestAMergedDirectoryLeadsToItsSurvivor(t *testing.T) {
	_, a, b := apart(t, "")
	mine := must(b.do("mkdir d").Resolve("d")).Ino
	theirs := must(a.do("mkdir d").Resolve("d")).Ino
	if b.meet(a); must(b.Survivor(mine)) != theirs || must(b.Survivor(theirs)) != theirs {
		t.Errorf("%d leads to %d, and not to %d", mine, must(b.Survivor(mine)), theirs)
	}
}

func TestCopiesOfALongNameAreFound(t *testing.T) {
	name := strings.Repeat("é", 120) + ".txt"
	c, a, b := apart(t, "put "+name+" 1")
	a.do("edit " + name + " 2").drain()
	b.do("edit " + name + " 3").drain()
	a.do("edit " + name + " 3").drain()
	shows(t, c.Tree, name+"=3")
}

func TestALargeDirectoryStaysMerged(t *testing.T) {
	c, a, b := apart(t, "")
	d := must(a.do("mkdir d").Resolve("d")).Ino
	for i := range maxParted {
		a.touch(d, fmt.Sprint(i))
	}
	c.commit(a.batch(false).Encode())
	c.commit(b.do("mkdir d; put d/f 1; mv d e").batch(false).Encode())
	if e := must(c.Resolve("e")); e.Ino != d || e.entries != maxParted+1 {
		t.Errorf("got %+v", e)
	}
}

func TestAFileThatWasRemovedWhileOpenStaysSo(t *testing.T) {
	c, a, b := apart(t, "")
	open := must(b.do("touch f").Resolve("f"))
	if err := b.do("rm f").try(&Write{Ino: open.Ino, Recipe: hole(2)}); err != nil {
		t.Fatal(err)
	}
	a.do("touch f").drain()
	b.drain()
	shows(t, c.Tree, "f=0")
}

func TestACopyIsFoundBesideANewWinner(t *testing.T) {
	c, a, b := apart(t, "put f 1")
	third := c.edge(3).do("save f 3")
	a.do("save f 2").drain()
	b.do("save f 3").drain()
	a.do("save f 4").drain()
	third.drain()
	shows(t, c.Tree, "f=4 f@B=3!")
}

func TestARemovalSparesWhatItsCallerWasNotShown(t *testing.T) {
	c, a, b := apart(t, "put f 1")
	remove := &Remove{Dir: Root, Name: "f"}
	remove.Shown(must(b.Resolve("f")))
	a.do("edit f 2").drain()
	op, _, err := Issue(b.catchUp().view, 2, Op{Seq: 1, Change: remove})
	if err != nil || !c.carry(pooled{2, op}) {
		t.Fatalf("the removal did not commit: %v", err)
	}
	shows(t, c.Tree, "f=2")
}

func TestAWriteReadsLittleHoweverManyCopiesThereAre(t *testing.T) {
	c, a, _ := apart(t, "put f 1")
	f := must(a.Resolve("f"))
	write := func(size int64, base OpID) (reads int) {
		op := Op{Seq: must(c.Origin(2)).Seq + 1, Ahead: true, Eventual: true, Change: &Write{Ino: f.Ino, Base: base, Recipe: hole(size)}}
		op.Time = epoch.Add(time.Duration(size) * time.Second)
		store := &failingStore{c.store, -1}
		must(Lay(store, 2, op)).Writes.CopyTo(c.store)
		return -store.readsLeft
	}
	for size := range int64(4 * maxRivals) {
		write(2+size, f.Version)
	}
	if loser, winner := write(1000, f.Version), write(1001, must(c.Resolve("f")).Version); max(loser, winner) > 3*maxRivals {
		t.Errorf("a loser took %d reads, and a winner %d", loser, winner)
	}
}
