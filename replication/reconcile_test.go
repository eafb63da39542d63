package replication

import (
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/meta"
)

// rest lets the followers list what they have.
func rest() {
	time.Sleep(saveInterval)
	settle()
}

func (n *node) wantReconciled(with *node, want int) {
	t := n.c.t
	t.Helper()
	if got, err := n.Reconcile(t.Context(), with.id, with.Digest()); got != want || err != nil {
		t.Fatalf("node %d fetched %d blobs from node %d, want %d (error %v)", n.id, got, with.id, want, err)
	}
}

// wantQuiet checks that nodes have nothing to say to each other.
func wantQuiet(t *testing.T, nodes ...*node) {
	t.Helper()
	for _, a := range nodes {
		for _, b := range nodes {
			if a != b {
				b.port.silent.Store(true)
				a.wantReconciled(b, 0)
				b.port.silent.Store(false)
			}
		}
	}
}

// lose removes what is in some directories of a node's disk.
func (n *node) lose(dirs ...string) {
	n.halt()
	for _, dir := range dirs {
		names, err := n.disk.List(dir)
		must(n.c.t, err)
		for _, name := range names {
			must(n.c.t, disk.Sub(n.disk, dir).Remove(name))
		}
	}
	n.start()
	settle()
}

func TestHoldersAgreeWithoutAWord(t *testing.T) {
	simulate(t, 2, 1, func(t *testing.T, _ *cluster, n []*node) {
		n[2].write("/f", mixed("a")...)
		garbage := noise("never committed", 1, kib)
		n[0].put(garbage...)
		rest()
		if a, b, edge := n[0].Digest(), n[1].Digest(), n[2].Digest(); a == 0 || a != b || edge != 0 {
			t.Fatalf("the digests are %x, %x and %x", a, b, edge)
		}
		wantQuiet(t, n...)
		n[1].wantAbsent(garbage...)
	})
}

func TestAHolderGetsBackWhatItsFollowerHasPassed(t *testing.T) {
	simulate(t, 2, 0, func(t *testing.T, _ *cluster, n []*node) {
		old, added := noise("old", 20, kib), noise("added", 3, kib)
		n[0].write("/old", old...)
		rest()
		n[1].lose("packs", "index")
		n[0].write("/added", added...)
		rest()
		n[1].wantAbsent(old...)
		n[0].wantReconciled(n[1], 0)
		n[1].wantReconciled(n[0], len(old))
		n[1].cutPower()
		n[1].start()
		settle()
		n[1].want(blobstore.Held, old...)
		if n[0].Digest() != n[1].Digest() {
			t.Fatal("the digests differ")
		}
	})
}

func TestReconcilingGoesPastWhatCannotBeHad(t *testing.T) {
	simulate(t, 2, 0, func(t *testing.T, _ *cluster, n []*node) {
		pieces := noise("a", 2*maxLacking, 64)
		n[0].write("/f", pieces...)
		rest()
		n[1].lose("packs", "index")
		n[0].rot(pieces[0])
		failures := 0
		for range 2 {
			if _, err := n[1].Reconcile(t.Context(), 1, n[0].Digest()); err != nil {
				wantError(t, err, ErrLost)
				failures++
				n[1].wantReconciled(n[0], 0) // it is not tried again at once
				clear(n[1].reconciler.failed)
			}
		}
		if n[1].want(blobstore.Held, pieces[1:]...); failures == 0 {
			t.Fatal("no call told of the lost blob")
		}
	})
}

func TestAHolderThatHasMoreComparesOnce(t *testing.T) {
	simulate(t, 2, 0, func(t *testing.T, _ *cluster, n []*node) {
		n[0].write("/old", []byte("old"))
		rest()
		n[1].lose("packs", "index")
		n[0].write("/added", []byte("added"))
		rest()
		n[0].wantReconciled(n[1], 0)
		theirs := n[1].Digest()
		n[1].halt()
		_, err := n[0].Reconcile(t.Context(), 2, theirs)
		must(t, err)
	})
}

func TestReconcilingFetchesNothingThatNoRecipeNeeds(t *testing.T) {
	simulate(t, 2, 0, func(t *testing.T, c *cluster, n []*node) {
		kept, garbage := mixed("kept"), noise("garbage", 3, kib)
		n[0].write("/kept", kept...)
		rest()
		agreed := n[0].Digest()
		n[0].put(garbage...)
		for _, piece := range garbage { // as if the version had expired, and only the other had swept
			_, err := n[0].tally.hold(want{blob: chunk.Sum(piece)})
			must(t, err)
		}
		must(t, n[0].tally.flush())
		stale := n[0].Digest()
		n[0].halt()
		c.top.apply(meta.Command{Notice: meta.BeginCollection(1)})
		rest()
		if got, err := n[1].Reconcile(t.Context(), 1, stale); got != 0 || err != nil || stale == agreed {
			t.Fatalf("it fetched %d blobs by the digest of an earlier era (error %v)", got, err)
		}
		for range 2 {
			n[0].restart(nil)
			if a, b := n[0].Digest(), n[1].Digest(); a != b || a != agreed+1 {
				t.Fatalf("the digests are %x and %x, and were %x", a, b, agreed)
			}
		}
		n[1].lose("packs", "index")
		n[1].wantReconciled(n[0], int(n[0].store.Usage().Blobs)-len(garbage)-int(n[1].store.Usage().Blobs))
		n[1].want(blobstore.Held, kept...)
		n[1].wantAbsent(garbage...)
	})
}
