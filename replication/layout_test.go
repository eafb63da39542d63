package replication

import (
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
)

var twoPlusOne = erasure.Code{Data: 2, Parity: 1}

// sites makes a site of each node.
func sites(nodes ...ident.Node) (all [][]ident.Node) {
	for _, n := range nodes {
		all = append(all, []ident.Node{n})
	}
	return all
}

// spread gives a container a layout, and the first node as its only voter.
func (c *cluster) spread(l *log, code erasure.Code, sites [][]ident.Node) {
	m := Layout{Code: code, Sites: sites}.members()
	m.Voters = []ident.Node{ident.First}
	c.assign(l, m)
}

// simulateCoded runs a test on 2+1 at the first three nodes, and two edges.
func simulateCoded(t *testing.T, test func(t *testing.T, c *cluster, n []*node)) {
	simulate(t, 3, 2, func(t *testing.T, c *cluster, n []*node) {
		c.spread(c.top, twoPlusOne, sites(1, 2, 3))
		test(t, c, n)
	})
}

// codable returns pieces that are coded.
func codable(seed string) [][]byte { return noise(seed, 4, 2*minCodedBytes) }

// wantOwed checks that a power loss would leave each running node what it owes of some pieces.
func (c *cluster) wantOwed(l *log, pieces ...[]byte) {
	c.t.Helper()
	for _, n := range c.nodes {
		if n.stop == nil {
			continue
		}
		store, closeStore := openStore(c.t, n.disk.Crash(nil))
		defer closeStore()
		for i, piece := range pieces {
			blob := chunk.Sum(piece)
			if form, owed := c.members(l.id).Owed(n.id, blob, int64(len(piece))); owed {
				if info, found, err := store.Stat(form.Name(blob)); !found || info.Why&blobstore.Held == 0 {
					c.t.Fatalf("node %d does not hold piece %d (%s): %+v, error %v", n.id, i, form, info, err)
				}
			}
		}
	}
}

func TestWhatIsOwed(t *testing.T) {
	m := Layout{Code: twoPlusOne, Sites: [][]ident.Node{{1, 2, 3}, {4}, {5}}}.members()
	fewer := Layout{Code: twoPlusOne, Sites: [][]ident.Node{{1, 3}, {4}, {5}}}.members()
	shares := map[ident.Node]int{}
	for _, piece := range noise("blobs", 3000, 8) {
		blob := chunk.Sum(piece)
		large, small := m.Debts(blob, minCodedBytes), m.Debts(blob, minCodedBytes-1)
		keeper := large[0].Node
		fragment := func(i uint8) erasure.Form { return erasure.Form{Code: twoPlusOne, Index: i} }
		if !slices.Equal(large, []Debt{{keeper, fragment(0)}, {4, fragment(1)}, {5, fragment(2)}}) || !slices.Equal(small, []Debt{{Node: keeper}, {Node: 4}}) {
			t.Fatalf("a large blob is owed as %v, and a small one as %v", large, small)
		}
		if now := fewer.Debts(blob, minCodedBytes)[0].Node; keeper != 2 && now != keeper {
			t.Fatalf("a blob moved from node %d to %d when another left", keeper, now)
		}
		shares[keeper]++
	}
	if min(shares[1], shares[2], shares[3]) < 900 {
		t.Errorf("the nodes of a site have shares of %v", shares)
	}
}

func TestWhereAWriteGoesWithNodesDown(t *testing.T) {
	fourPlusTwo := Layout{Code: erasure.Code{Data: 4, Parity: 2}, Sites: sites(1, 2, 3, 4, 5, 6)}
	for name, test := range map[string]struct {
		layout Layout
		down   []ident.Node
		want   Layout // zero if the write has to wait
	}{
		"none down":         {fourPlusTwo, nil, fourPlusTwo},
		"as many as parity": {fourPlusTwo, []ident.Node{1, 3}, Layout{Sites: sites(2, 4, 5)}},
		"too many":          {fourPlusTwo, []ident.Node{1, 2, 3, 4}, Layout{}},
		"all that are left": {Layout{Code: erasure.Code{Data: 2, Parity: 2}, Sites: sites(1, 2, 3, 4)}, []ident.Node{1, 2}, Layout{Sites: sites(3, 4)}},
		"a neighbour":       {Layout{Code: twoPlusOne, Sites: [][]ident.Node{{1, 4}, {2}, {3}}}, []ident.Node{1}, Layout{Code: twoPlusOne, Sites: sites(4, 2, 3)}},
		"a spare site":      {Layout{Sites: sites(1, 2), Spares: sites(3, 4)}, []ident.Node{1}, Layout{Sites: sites(2, 3)}},
		"half the copies":   {Layout{Sites: sites(1, 2)}, []ident.Node{1}, Layout{Sites: sites(2)}},
		"less than half":    {Layout{Sites: sites(1, 2, 3)}, []ident.Node{1, 2}, Layout{}},
	} {
		got, possible := test.layout.among(func(n ident.Node) bool { return !slices.Contains(test.down, n) })
		if possible == test.want.IsZero() || possible && !got.equal(test.want) {
			t.Errorf("%s: got %v (%t), want %v", name, got, possible, test.want)
		}
	}
}

func TestEachSiteGetsItsFragmentOnce(t *testing.T) {
	simulateCoded(t, func(t *testing.T, c *cluster, n []*node) {
		large, small := codable("f"), noise("small", 40, kib)
		all := slices.Concat(large, small)
		wantTraffic(t, n[2].traffic(func() { wantHolders(t, n[0], n[0].put(all...), 1, 2, 3) }), size(large)/2)
		c.wantOwed(c.top, all...)
		n[0].want(0, large...) // and so only cache
		n[1].wantAbsent(large...)
		n[2].wantAbsent(all...)
		// A small write does not wait for the third site, and what is there is not sent again.
		wantHolders(t, n[3], n[3].put(small[0]), 1, 2)
		wantTraffic(t, n[2].traffic(func() { n[1].write("/again", large...) }), 0)
	})
}

func TestAReaderFetchesNoMoreFragmentsThanItNeeds(t *testing.T) {
	simulateCoded(t, func(t *testing.T, _ *cluster, n []*node) {
		pieces := codable("f")
		n[0].write("/f", pieces...)
		wantTraffic(t, n[1].traffic(func() { n[1].wantRead(pieces...) }), size(pieces)/2)
		wantTraffic(t, n[3].traffic(func() { n[3].wantRead(pieces...) }), size(pieces))
		n[1].want(0, pieces...)
	})
}

func TestAReadOutlivesAnyOneSite(t *testing.T) {
	for name, fail := range map[string]func(n *node, pieces [][]byte){
		"down":   func(n *node, _ [][]byte) { n.halt() },
		"silent": func(n *node, _ [][]byte) { n.port.silent.Store(true) },
		"rotten": func(n *node, pieces [][]byte) { n.rot(pieces[0]) },
		"wrong": func(n *node, pieces [][]byte) {
			blob, form := chunk.Sum(pieces[0]), erasure.Form{Code: twoPlusOne}
			n.rot(pieces[0])
			must(n.c.t, n.store.PutForm(blob, pieces[1], form, blobstore.Held))
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulateCoded(t, func(t *testing.T, _ *cluster, n []*node) {
				pieces := append(codable("f"), []byte("small"))
				n[4].write("/f", pieces...)
				n[4].halt()
				fail(n[0], pieces)
				start := time.Now()
				n[3].wantRead(pieces...)
				if took := time.Since(start); took > 2*minPatience {
					t.Errorf("the read took %v", took)
				}
			})
		})
	}
}

func TestTooFewFragmentsAreNoContent(t *testing.T) {
	simulateCoded(t, func(t *testing.T, _ *cluster, n []*node) {
		piece := codable("f")[0]
		n[4].write("/f", piece)
		n[4].halt()
		n[0].rot(piece)
		n[1].halt()
		_, err := n[3].Get(t.Context(), chunk.Sum(piece))
		wantError(t, err, ErrUnreachable)
		n[1].start()
		n[1].rot(piece[len(piece)/2:])
		settle()
		_, err = n[3].Get(t.Context(), chunk.Sum(piece))
		wantError(t, err, ErrLost)
	})
}

func TestAWriteLeavesCopiesWhileASiteTakesNothing(t *testing.T) {
	for name, test := range map[string]struct{ fail, mend func(*node) }{
		"down":   {(*node).halt, (*node).start},
		"silent": {func(n *node) { n.port.silent.Store(true) }, func(n *node) { n.port.silent.Store(false) }},
		"full":   {func(n *node) { n.disk.SetCapacity(1) }, func(n *node) { n.disk.SetCapacity(1 << 30) }},
	} {
		t.Run(name, func(t *testing.T) {
			simulateCoded(t, func(_ *testing.T, c *cluster, n []*node) {
				pieces := append(codable("f"), []byte("small"))
				test.fail(n[0])
				n[3].write("/f", pieces...)
				n[1].wantDurable(blobstore.Held, pieces...)
				n[2].wantDurable(blobstore.Held, pieces...)
				n[3].halt()
				test.mend(n[0])
				time.Sleep(time.Minute)
				c.wantOwed(c.top, pieces...)
				n[0].wantAbsent(pieces[:4]...)
			})
		})
	}
}

func TestAWriteWaitsForEnoughSites(t *testing.T) {
	simulateCoded(t, func(t *testing.T, _ *cluster, n []*node) {
		n[1].halt()
		n[2].halt()
		r := n[0].put(codable("f")...)
		if holders, err := n[0].secure(r); err == nil {
			t.Fatalf("it was secured on %v", holders)
		}
		time.AfterFunc(time.Second, n[2].start)
		wantHolders(t, n[0], r, 1, 3)

		n[1].start()
		settle()
		r = n[3].put(noise("g", 1, kib)...)
		n[1].disk.SetCapacity(1)
		n[2].disk.SetCapacity(1)
		_, err := n[3].secure(r)
		wantError(t, err, syscall.ENOSPC)
	})
}

func TestContentFollowsAChangeOfLayout(t *testing.T) {
	simulate(t, 3, 2, func(t *testing.T, c *cluster, n []*node) {
		pieces := slices.Concat(codable("f"), noise("small", 40, kib))
		n[0].write("/f", pieces[:3]...)
		n[0].write("/f", pieces...) // which shares some with its parent
		for _, l := range []Layout{
			{Code: twoPlusOne, Sites: sites(1, 2, 3)},
			{Code: twoPlusOne, Sites: [][]ident.Node{{4, 5}, {2}, {3}}},
			{Code: erasure.Code{Data: 3, Parity: 2}, Sites: sites(5, 4, 3, 2, 1)},
			{Sites: sites(4, 5)},
		} {
			n[1].halt() // it finds the change as it starts
			c.spread(c.top, l.Code, l.Sites)
			if n[3].Standing() == KeepingUp && c.members(ident.Top).holds(4) {
				t.Fatal("a node is keeping up before it has looked at what it owes now")
			}
			n[1].start()
			time.Sleep(time.Minute)
			c.wantOwed(c.top, pieces...)
		}
	})
}

func TestFragmentsOfAnEarlierLayoutServe(t *testing.T) {
	simulateCoded(t, func(_ *testing.T, c *cluster, n []*node) {
		pieces := codable("f")
		n[4].write("/f", pieces...)
		n[4].halt()
		c.assign(c.top, on(4))
		time.Sleep(time.Minute)
		n[3].wantDurable(blobstore.Held, pieces...)
	})
}

func TestSecuringPassesOnFragmentsOfBlobsThatAreElsewhere(t *testing.T) {
	simulate(t, 1, 4, func(t *testing.T, c *cluster, n []*node) {
		pieces := codable("f")
		r := n[0].write("/f", pieces...)
		other := c.newLog(ident.Top + 1)
		c.spread(other, twoPlusOne, sites(2, 3, 4))
		wantHolders(t, n[4].in(other), r, 2, 3, 4)
		c.wantOwed(other, pieces...)
	})
}

func TestAReceiptIsOfTheWritersCollection(t *testing.T) {
	simulateCoded(t, func(t *testing.T, _ *cluster, n []*node) {
		r := n[3].put(codable("f")...)
		settle() // the early receipts are in
		must(t, n[3].Learn(2))
		receipt, err := n[3].Secure(t.Context(), []Need{{Recipe: r}}, nil)
		if err != nil || receipt.Collection != 2 || n[2].Collection() != 2 {
			t.Fatalf("got %+v, error %v, and a holder knows of collection %d", receipt, err, n[2].Collection())
		}
	})
}
