package replication

import (
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func (n *node) wantStranded(leaving ident.Node, want Shortfall) {
	n.c.t.Helper()
	if got, err := n.Stranded(n.c.t.Context(), leaving); err != nil || !reflect.DeepEqual(got, want) {
		n.c.t.Fatalf("got %+v with error %v, want %+v", got, err, want)
	}
}

func TestANodeMayGoWhenNothingIsStranded(t *testing.T) {
	simulate(t, 1, 2, func(_ *testing.T, c *cluster, n []*node) {
		superseded, current := mixed("superseded"), mixed("current")
		n[0].write("/a", superseded...)
		n[0].write("/a", current...)
		n[1].halt()
		c.assign(c.top, on(2))
		n[2].wantRead(current...) // an edge's cache does not count
		all := Shortfall{Versions: 2, Bytes: size(superseded) + size(current), Examples: []string{"/a"}, Unheard: []ident.Node{2}}
		n[0].wantStranded(1, all)
		n[2].wantStranded(1, all)

		n[1].start()
		settle()
		for _, asker := range n {
			asker.wantStranded(1, Shortfall{})
		}
		n[1].rot(superseded[0])
		n[1].limit(0, 1) // or it would have mended that by the second look
		n[2].wantStranded(1, Shortfall{Versions: 1, Bytes: size(superseded[:1]), Examples: []string{"/a"}})
	})
}

func TestOnlyWhatOutlivesAnExpiryIsStranded(t *testing.T) {
	simulate(t, 1, 1, func(_ *testing.T, c *cluster, n []*node) {
		pieces := noise("a", 2, kib)
		n[0].write("/a", pieces...)
		n[0].write("/a", pieces[0])
		n[1].halt()
		c.assign(c.top, on(2))
		var expiry sync.WaitGroup
		defer expiry.Wait()
		expiry.Go(func() { // of the first version, between the two looks at its blobs
			time.Sleep(catchUpGrace / 2)
			c.top.change(func(next *kv.Overlay) error {
				var first []byte
				err := next.Scan([]byte("v"), nil, func(key, _ []byte) bool {
					first = slices.Clone(key)
					return false
				})
				next.Delete(first)
				return err
			})
		})
		n[0].wantStranded(1, Shortfall{Versions: 1, Bytes: kib, Examples: []string{"/a"}, Unheard: []ident.Node{2}})
	})
}

func TestLeavingNodesDoNotVouchForEachOther(t *testing.T) {
	simulate(t, 2, 0, func(_ *testing.T, c *cluster, n []*node) {
		n[0].write("/a", noise("a", 1, kib)...)
		settle()
		n[0].wantStranded(1, Shortfall{})
		c.leaving.Store(n[1].id, true)
		n[0].wantStranded(1, Shortfall{Versions: 1, Bytes: kib, Examples: []string{"/a"}})
	})
}

func TestWhatIsLostAlreadyKeepsNoNode(t *testing.T) {
	simulate(t, 1, 1, func(_ *testing.T, c *cluster, n []*node) {
		pieces := noise("a", 2, kib)
		n[0].write("/a", pieces...)
		n[0].rot(pieces[0])
		c.assign(c.top, on(2))
		settle()
		n[1].wantStranded(1, Shortfall{})
		n[0].halt() // and now it might have had it
		n[1].wantStranded(1, Shortfall{Versions: 1, Bytes: kib, Examples: []string{"/a"}, Unheard: []ident.Node{1}})
	})
}

func TestACachedCopyIsKeptIfItCounts(t *testing.T) {
	simulate(t, 2, 0, func(_ *testing.T, c *cluster, n []*node) {
		piece := []byte("a")
		c.assign(c.top, on(1))
		n[0].write("/a", piece)
		n[1].wantRead(piece)
		n[0].wantStranded(1, Shortfall{})
		n[1].wantDurable(blobstore.Held, piece)
	})
}

func TestMissingNeedsNoNetwork(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, c *cluster, n []*node) {
		flat, tree := noise("flat", 2, kib), mixed("tree")
		c.container("/c", on(2))
		n[0].write("/here", mixed("here")...)
		n[1].write("/c/flat", flat...)
		n[1].write("/c/tree", tree...)
		n[0].wantRead(flat[0])
		c.charter("/late", on(2))
		_, err := n[0].Stranded(t.Context(), 2)
		wantError(t, err, errBehind)
		must(t, n[0].Sync())
		n[0].halt()
		n[1].halt()
		store, closeStore := openStore(t, n[0].disk)
		defer closeStore()
		want := Shortfall{Versions: 2, Bytes: kib + size(tree), Examples: []string{"/c/flat", "/c/tree"}}
		if got, err := Missing(t.Context(), store, c.forest); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v with error %v, want %+v", got, err, want)
		}
	})
}
