package meta

import (
	"errors"
	"fmt"
	"maps"
	"testing"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

func (c *container) session(node ident.Node) Session { return must(c.Sessions())[node] }

func (c *container) beat(node ident.Node, claims ...Claim) {
	c.commit(Command{Origin: node, Beat: Beat{Nonce: 1, Name: "n", Term: c.session(node).Term, Claims: claims}}.Encode())
}

func (c *container) yield(node ident.Node) { c.ops(node, &Yield{c.session(node).Recall()}) }

func (c *container) expire(node ident.Node, beats uint64) {
	c.commit(Command{Origin: 9, Expiries: []Expiry{{node, beats}}}.Encode())
}

// take claims a right, has everybody yield, and claims it again.
func (c *container) take(node ident.Node, dir Ino, right Right) {
	c.beat(node, Claim{dir, right, true, false})
	for other := range must(c.Sessions()) {
		c.yield(other)
	}
	c.beat(node, Claim{dir, right, true, false})
}

func (c *container) wantRights(node ident.Node, want map[Ino]Right) {
	c.t.Helper()
	for dir, right := range want {
		if got := c.session(node).Held().At(must(c.Ancestry(dir))).Self; got != right {
			c.t.Fatalf("node %d has right %d at %d, want %d; all: %v", node, got, dir, right, c.session(node).Held())
		}
	}
}

// shared returns a container with the directories a, a/x and b, all of which
// node 1 still holds.
func shared(t failer) (c *container, a, x, b Ino) {
	c = newContainer(t)
	a, b = c.create(Root, "a", TypeDir), c.create(Root, "b", TypeDir)
	x = c.create(a, "x", TypeDir)
	c.ops(1, &Share{})
	return c, a, x, b
}

func TestAnOpWaitsForTheRecallThatItCauses(t *testing.T) {
	c, a, x, b := shared(t)
	c.want(ErrLeased, 2, &Create{Dir: a, Name: "f", Mode: TypeRegular})
	c.want(ErrLeased, 2, &Remove{Dir: a, Name: "absent"}) // the holder may have made it
	c.want(nil, 1, &Create{Dir: a, Name: "before the yield", Mode: TypeRegular})
	c.yield(1)
	c.want(nil, 2, &Create{Dir: a, Name: "f", Mode: TypeRegular})
	c.wantRights(1, map[Ino]Right{Root: WriteRight, a: NoRight, x: WriteRight, b: WriteRight})
}

func TestAnOpNeedsEveryNameOfAFile(t *testing.T) {
	c, a, _, b := shared(t)
	f := c.create(a, "f", TypeRegular)
	c.want(nil, 1, &Link{Ino: f, Dir: b, Name: "f"})
	c.take(2, b, WriteRight)
	c.want(ErrLeased, 2, &SetAttr{Ino: f})
}

func TestALateOpKeepsItsPlaceUntilTheRecallIsAnswered(t *testing.T) {
	c, a, _, _ := shared(t)
	op := c.op(2, &Create{Dir: a, Name: "f", Mode: TypeRegular})
	op.Ahead = true
	command := Command{Origin: 2, Ops: []Op{op}}.Encode()
	if c.commit(command); must(c.Origin(2)).Seq != 0 || c.session(1).Recall() == 0 {
		t.Fatal("it was used up, or recalled nothing")
	}
	c.yield(1)
	c.commit(command)
	must(c.Lookup(a, "f"))
}

func TestAReaderLeavesTheWriterItsCache(t *testing.T) {
	c, a, x, b := shared(t)
	c.take(2, a, ReadRight)
	c.wantRights(1, map[Ino]Right{Root: WriteRight, a: ReadRight, x: ReadRight, b: WriteRight})
	c.wantRights(2, map[Ino]Right{Root: NoRight, a: ReadRight, x: ReadRight, b: NoRight})
}

func TestGrantsAreWideAndSpareWhereOthersWork(t *testing.T) {
	c, a, x, b := shared(t)
	c.ops(1, &Resign{})
	c.take(2, x, WriteRight)
	c.wantRights(2, map[Ino]Right{Root: WriteRight, b: WriteRight})
	c.take(3, Root, WriteRight)
	c.wantRights(2, map[Ino]Right{Root: NoRight, a: NoRight, x: WriteRight})
	c.wantRights(3, map[Ino]Right{Root: WriteRight, a: WriteRight, x: NoRight, b: WriteRight})
}

func TestABeatOutdatesAnExpiry(t *testing.T) {
	c := newContainer(t)
	if c.expire(1, 0); c.session(1).Term != 0 {
		t.Fatal("a lone node's lease expired")
	}
	c.ops(1, &Share{})
	c.beat(1)
	c.expire(1, 0)
	c.wantRights(1, map[Ino]Right{Root: WriteRight})
	c.expire(1, 1)
	c.commit(Command{Origin: 1, Beat: Beat{Nonce: 2, Term: 0, Claims: []Claim{{Root, WriteRight, true, false}}}}.Encode())
	c.wantRights(1, map[Ino]Right{Root: NoRight}) // it may have late ops that it does not know of
}

func TestScatteredLeasesAreAllRecalled(t *testing.T) {
	c, a, _, _ := shared(t)
	for i := range maxGrants {
		c.beat(2, Claim{c.create(a, fmt.Sprint(i), TypeDir), WriteRight, false, false})
	}
	if c.yield(1); len(c.session(1).Held()) != 0 {
		t.Errorf("it has %d grants", len(c.session(1).Held()))
	}
}

// Whatever is claimed, yielded and moved: no two nodes hold rights that exclude
// each other, a node may use only what it holds, and it loses nothing but by its
// own yield or an expiry.
func TestLeasesNeverOverlap(t *testing.T) {
	bubble.Serial(t)
	rapid.Check(t, func(t *rapid.T) {
		c, a, x, b := shared(t)
		dirs := []Ino{Root, a, x, b, c.create(x, "y", TypeDir), c.create(b, "z", TypeDir)}
		pick := func() Ino { return rapid.SampledFrom(dirs).Draw(t, "dir") }
		type place struct {
			node ident.Node
			dir  Ino
		}
		held := map[place]Grant{}
		for i := range 120 {
			node, mayLose := ident.Node(rapid.IntRange(1, 3).Draw(t, "node")), false
			switch rapid.IntRange(0, 9).Draw(t, "step") {
			case 0, 1, 2, 3:
				c.beat(node, Claim{pick(), Right(rapid.IntRange(1, 2).Draw(t, "right")), rapid.Bool().Draw(t, "take"), rapid.Bool().Draw(t, "narrow")})
			case 4, 5, 6:
				c.ops(node, &Yield{c.session(node).recalls - uint64(rapid.IntRange(0, 1).Draw(t, "behind"))})
				mayLose = true
			case 7:
				c.expire(node, c.session(node).Beats)
				mayLose = true
			default:
				name, _, _ := c.nameOf(pick(), 0)
				op := &Rename{FromDir: name.Dir, FromName: name.Name, ToDir: pick(), ToName: fmt.Sprint(i)}
				for tries := 0; errors.Is(c.do(node, op), ErrLeased); tries++ {
					if tries > 0 {
						t.Fatal("the refusal did not recall all that was in the way")
					}
					for other := range must(c.Sessions()) {
						c.yield(other)
					}
					clear(held)
				}
			}
			before, all := maps.Clone(held), must(c.Sessions())
			for _, dir := range dirs {
				path := must(c.Ancestry(dir))
				for n, s := range all {
					g, rival := s.Held().At(path), all.Rival(n, path, Session.Held)
					held[place{n, dir}] = g
					switch {
					case g.Self.Excludes(rival.Self) || g.Below.Excludes(rival.Below):
						t.Fatalf("at %d node %d holds %v, and another %v", dir, n, g, rival)
					case g.atLeast(s.Usable().At(path)) != g:
						t.Fatalf("at %d node %d may use more than its %v", dir, n, g)
					case g.atLeast(before[place{n, dir}]) != g && (n != node || !mayLose):
						t.Fatalf("at %d node %d went from %v to %v", dir, n, before[place{n, dir}], g)
					}
				}
			}
		}
	})
}
