package replication

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// Whatever is down while it is written, content outlives the loss of one more node at
// once, and ends up where the last layout wants it.
func TestWritesAmidOutagesAndChangesOfLayout(t *testing.T) {
	layouts := []Layout{
		{Code: twoPlusOne, Sites: sites(1, 2, 3)},
		{Code: twoPlusOne, Sites: [][]ident.Node{{4, 1}, {3}, {2}}},
		{Code: erasure.Code{Data: 3, Parity: 1}, Sites: sites(4, 3, 2, 1)},
		{Code: erasure.Code{Data: 2, Parity: 2}, Sites: sites(1, 2, 3, 4)},
		{Sites: sites(2, 3, 4)},
	}
	for seed := range uint64(1) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulate(t, 4, 1, func(t *testing.T, c *cluster, n []*node) {
				random, edge := rand.New(rand.NewPCG(seed, 0)), n[4]
				var all [][]byte
				for round := range 5 {
					l, order := layouts[random.IntN(len(layouts))], random.Perm(4)
					c.spread(c.top, l.Code, l.Sites)
					name, during, after := fmt.Sprint("/", round), n[order[0]], n[order[1]]
					pieces := append(noise(name, 2, minCodedBytes), noise(name+" small", 1, kib)...)
					edge.put(pieces[0]) // some has a head start
					during.cutPower()
					edge.write(name, pieces...)
					after.cutPower()
					_, err := edge.Evict(t.Context(), name)
					must(t, err)
					edge.wantAbsent(pieces...)
					edge.wantRead(pieces...)
					during.start()
					after.start()
					settle()
					all = append(all, pieces...)
				}
				time.Sleep(time.Minute)
				c.wantOwed(c.top, all...)
			})
		})
	}
}

func TestANodeThatHasJustStartedDoesNotTakeOthersForDown(t *testing.T) {
	simulate(t, 2, 0, func(t *testing.T, c *cluster, n []*node) {
		c.spread(c.top, erasure.Code{}, sites(1, 2))
		n[0].halt()
		n[1].port.delayNanos.Store(int64(100 * time.Millisecond))
		n[0].start()
		wantHolders(t, n[0], n[0].put(noise("f", 1, kib)...), 1, 2)
	})
}

func TestALongWriteTakesInASiteThatHasComeBack(t *testing.T) {
	simulate(t, 2, 1, func(t *testing.T, c *cluster, n []*node) {
		c.spread(c.top, erasure.Code{}, sites(1, 2))
		n[0].downloadLimit = trickle
		n[1].halt()
		n[0].restart(nil)
		time.Sleep(hungAfter)
		r := n[2].put(noise("f", 6, trickle)...)
		time.AfterFunc(time.Second, n[1].start)
		wantHolders(t, n[2], r, 1, 2)
	})
}

func TestSitesThatAreSlowToRefuseDoNotTakeTurnsForEver(t *testing.T) {
	simulate(t, 3, 1, func(t *testing.T, c *cluster, n []*node) {
		c.assign(c.top, Members{Voters: c.ids()[:1], Holders: c.ids()[:1], Layout: Layout{Sites: sites(1), Spares: sites(2, 3)}})
		for _, full := range n[:2] {
			full.downloadLimit = trickle
			full.restart(nil)
			full.disk.SetCapacity(1)
		}
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
		defer cancel()
		receipt, err := n[3].Secure(ctx, []Need{{Recipe: n[3].put(noise("f", 1, 12*trickle)...)}}, nil)
		if err != nil || !slices.Equal(receipt.Holders, c.ids()[2:3]) {
			t.Fatalf("got %+v, error %v", receipt, err)
		}
	})
}
