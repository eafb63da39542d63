package volume

import (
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
