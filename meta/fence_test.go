package meta

import (
	"fmt"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// greedy is a holder that answers every recall, and at once claims all it can again.
func (c *container) greedy(node ident.Node, dirs ...Ino) (recalled bool) {
	if recall := c.session(node).Recall(); recall != 0 {
		c.ops(node, &Yield{Recall: recall})
		recalled = true
	}
	for _, dir := range dirs {
		c.beat(node, Claim{dir, WriteRight, true, false})
	}
	return recalled
}

func (c *container) leases(node ident.Node, path string) bool {
	return c.session(node).Usable().At(must(c.Ancestry(must(c.Resolve(path)).Ino))).Self == WriteRight
}

func TestABacklogCostsThreeRecalls(t *testing.T) {
	const dirs, opsPerCommand = 200, 7
	c, _, b := apart(t, "mkdir x; mkdir y")
	var claimed []Ino
	for i := range dirs {
		parent := must(c.Resolve([]string{"x", "y"}[2*i/dirs])).Ino
		claimed = append(claimed, c.create(parent, fmt.Sprint(i), TypeDir))
	}
	b.catchUp()
	for _, dir := range claimed {
		b.touch(dir, "f")
	}
	c.greedy(1, Root)
	recalls, all := 0, b.batch(false).Ops
	for done := 0; done < dirs; done = int(must(c.Origin(2)).Seq) {
		c.wantHoldup(nil, b.pool[done])
		end := min(done+opsPerCommand, dirs)
		c.commit(Command{Origin: 2, Ops: all[done:end], More: end < dirs}.Encode())
		next := int(must(c.Origin(2)).Seq)
		if next < end {
			c.wantHoldup(ErrLeased, b.pool[next])
		}
		if c.greedy(1, Root, claimed[next%dirs], claimed[(next+50)%dirs]) {
			if recalls++; recalls > 3 {
				t.Fatalf("a fourth recall, after %d ops", next)
			}
		}
	}
	if c.check(); !c.leases(1, "/") || c.session(nobody).Live {
		t.Error("the fence has not fallen")
	}
}

func TestAFenceIsNarrowAndExpires(t *testing.T) {
	c, _, b := apart(t, "mkdir d; mkdir d/e")
	d := must(c.Resolve("d")).Ino
	c.greedy(1, Root)
	c.commit(b.do("put d/f 1").batch(false).Encode())
	if c.greedy(1, Root, d); c.leases(1, "d") || !c.leases(1, "/") || !c.leases(1, "d/e") {
		t.Fatalf("the holder has %v", c.session(1).Usable())
	}
	c.commit(Command{Origin: 1, Expiries: []Expiry{{nobody, c.session(nobody).Beats}}}.Encode())
	if c.greedy(1, d); !c.leases(1, "d") || c.session(nobody).Unsettled {
		t.Fatal("the fence of a carrier that has gone still stands")
	}
	c.wantHoldup(nil, b.pool[0])
}

func TestOtherOriginsNeitherFellAFenceNorKeepItUp(t *testing.T) {
	c, _, b := apart(t, "mkdir d")
	d := must(c.Resolve("d")).Ino
	other := c.edge(3).do("touch d/x; touch d/y").batch(false).Ops
	first := Command{Origin: 2, Ops: b.do("touch d/f; touch d/g").batch(false).Ops[:1], More: true}
	c.greedy(1, Root)
	c.commit(first.Encode())
	c.greedy(1, Root)
	c.commit(first.Encode())
	beats := c.session(nobody).Beats
	c.commit(Command{Origin: 3, Ops: other[:1], More: true}.Encode())
	if c.session(nobody).Beats != beats {
		t.Error("the fence was renewed for an origin that has met no lease")
	}
	c.commit(Command{Origin: 3, Ops: other[1:]}.Encode())
	if c.greedy(1, d); c.leases(1, "d") {
		t.Error("the fence has fallen in the middle of a backlog")
	}
	c.commit(b.batch(false).Encode())
	if c.greedy(1, d); !c.leases(1, "d") {
		t.Error("the fence has outlived the backlog")
	}
}

func TestANarrowLeaseIsInNoOtherDirectorysWay(t *testing.T) {
	c, _, b := apart(t, "mkdir d; mkdir e")
	c.ops(1, &Resign{})
	for _, dir := range []Ino{Root, must(c.Resolve("e")).Ino} {
		c.beat(1, Claim{Dir: dir, Right: WriteRight, Take: true, Narrow: true})
	}
	if !c.leases(1, "/") || !c.leases(1, "e") || c.leases(1, "d") {
		t.Fatalf("the holder has %v", c.session(1).Usable())
	}
	c.commit(b.do("put d/f 1").batch(false).Encode())
	if c.check(); c.session(1).Recall() != 0 || c.session(nobody).Live {
		t.Error("an op beside the leases has had them recalled")
	}
}
