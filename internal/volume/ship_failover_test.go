package volume

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestAShipmentThatWaitedThroughAFailoverIsSecuredAgain(t *testing.T) {
	inWorld(t, func(w *world) {
		n := w.add()
		base := w.base(ident.Top)
		uploads := make(chan chan struct{}, 2*maxShipments)
		n.set(func() { n.uploads = uploads })
		for _, name := range []string{"large", "small"} {
			n.create(name, name)
			time.Sleep(2 * syncDelay)
		}
		large, small := <-uploads, <-uploads
		close(small) // on the old voters
		w.cutBack(ident.Top, base)
		close(large) // on the new ones
		if synctest.Wait(); len(uploads) == 0 {
			t.Fatalf("the new voters were never given the small file, and %d ops are uncommitted", n.Backlog().Ops)
		}
		n.set(func() { n.uploads = nil })
		for len(uploads) > 0 {
			close(<-uploads)
		}
		w.check(n.Sync(ctx))
		n.want("small", "small")
	})
}

// The old voters have the blobs of a write that a failover has lost, and the new ones do not.
func TestAnEditDoesNotCountOnAWriteThatAFailoverLost(t *testing.T) {
	inWorld(t, func(w *world) {
		n := w.add()
		n.create("f", "")
		w.check(n.Sync(ctx))
		base := w.base(ident.Top)
		n.append("f", strings.Repeat("lost", 1<<10))
		w.check(n.Sync(ctx))
		uploads := make(chan chan struct{}, 2*maxShipments)
		n.set(func() { n.uploads = uploads })
		n.append("f", "more")
		countsOn := func(want int64) {
			t.Helper()
			needs, _, err := (&shipper{c: n.top}).needsOf(n.top.outbox.pending())
			if w.check(err); len(needs) != 1 || needs[0].Old.Size() != want {
				t.Fatalf("it needs %v, and should count on %d bytes", needs, want)
			}
		}
		countsOn(4 << 10)
		w.cutBack(ident.Top, base)
		countsOn(0)
	})
}
