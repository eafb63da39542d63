package replication

import (
	"reflect"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestTheMostEndangeredBlobsAreRebuiltFirst(t *testing.T) {
	simulate(t, 2, 1, func(t *testing.T, c *cluster, n []*node) {
		first, both, all := Members{Voters: c.ids()[:1], Holders: c.ids()[:1]}, Members{Voters: c.ids()[:1], Holders: c.ids()[:2]}, Members{Voters: c.ids()[:1], Holders: c.ids()}
		safe, alsoSafe, rare := noise("safe", 8, 16*kib), noise("also safe", 8, 16*kib), noise("rare", 16, 16*kib)
		c.container("/c", both)
		n[0].write("/safe", safe...)
		n[0].write("/c/safe", alsoSafe...)
		settle()
		c.assign(c.top, first)
		n[0].write("/rare", rare...)
		n[1].limit(0, 1)
		n[2].limit(0, testLimit)

		c.assign(c.top, all)
		c.assign(c.log(c.inode("/c").In), all)
		for found := false; !found; time.Sleep(pollInterval) {
			n[2].wantAbsent(append(safe, alsoSafe...)...)
			found, _ = n[2].has(chunk.Sum(rare[len(rare)-2]))
		}
		if a := n[2].Arrears(); len(a) != 2 || a[0].Bytes != size(safe) || a[1].Bytes != size(alsoSafe) {
			t.Fatalf("its arrears are %+v", a)
		}
		time.Sleep(time.Minute)
		n[2].wantDurable(blobstore.Held, append(append(safe, alsoSafe...), rare...)...)
	})
}

func TestARebuildRestsHalfTheTimeWhileUsersAreBusy(t *testing.T) {
	simulate(t, 1, 2, func(t *testing.T, c *cluster, n []*node) {
		pieces := noise("a", 2*paceBytes/mib, 32*kib)
		for i, piece := range pieces {
			pieces[i] = append(piece, make([]byte, mib-len(piece))...)
		}
		n[0].write("/f", pieces...)
		rebuild := func(on *node, busy bool) time.Duration {
			on.limit(0, testLimit)
			start := time.Now()
			c.assign(c.top, Members{Voters: c.ids()[:1], Holders: []ident.Node{1, on.id}})
			for ; !on.Service.CaughtUp(); time.Sleep(time.Second) {
				if busy {
					on.lastWrite.note()
				}
			}
			return time.Since(start)
		}
		if idle, busy := rebuild(n[1], false), rebuild(n[2], true); busy < idle*3/2 || busy > idle*5/2 {
			t.Fatalf("it took %v, and %v beside users", idle, busy)
		}
	})
}

func TestFragmentsCountOnlyIfThereAreEnough(t *testing.T) {
	simulate(t, 3, 1, func(t *testing.T, c *cluster, n []*node) {
		sites := [][]ident.Node{{1}, {2}, {3}}
		c.assign(c.top, Members{Voters: c.ids()[:3], Holders: c.ids()[:3], Layout: Layout{Code: erasure.Code{Data: 2, Parity: 1}, Sites: sites}})
		piece := noise("a", 1, minCodedBytes)[0]
		n[3].write("/f", piece)
		settle()
		want := Shortfall{Versions: 1, Bytes: minCodedBytes, FragmentedBytes: minCodedBytes, Examples: []string{"/f"}}
		if got, err := Missing(t.Context(), n[0].store, c.forest); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v with error %v, want %+v", got, err, want)
		}
		if p, err := n[0].Locate(t.Context(), "/f"); err != nil || p.LocalBytes != 0 || p.Copies[1].Bytes != minCodedBytes/2 {
			t.Fatalf("got %+v with error %v", p, err)
		}
		n[0].wantStranded(3, Shortfall{})
		c.leaving.Store(n[1].id, true)
		n[0].wantStranded(3, want)

		second := erasure.Form{Code: erasure.Code{Data: 2, Parity: 1}, Index: 1}
		must(t, n[0].store.PutForm(chunk.Sum(piece), piece, second, blobstore.Held))
		must(t, n[0].Sync())
		n[0].wantStranded(3, Shortfall{})
		if got, err := Missing(t.Context(), n[0].store, c.forest); err != nil || got.Versions != 0 {
			t.Fatalf("with two fragments, got %+v with error %v", got, err)
		}
	})
}
