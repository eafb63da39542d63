package replication

import (
	"fmt"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
)

func TestLostCopiesAreMendedOnAnyNode(t *testing.T) {
	withEdges(t, func(t *testing.T, _ *cluster, core, a, b *node) {
		pinned := noise("a", 3, kib)
		core.write("/f", pinned...)
		a.pin("/f")
		b.pin("/f")
		rest()
		core.halt()
		a.lose("packs")
		rest()
		a.wantDurable(blobstore.Pinned, pinned...)

		core.start()
		settle()
		core.rot(pinned[0])
		_, err := core.store.Get(chunk.Sum(pinned[0]))
		wantError(t, err, blobstore.ErrCorrupt)
		settle()
		core.wantDurable(blobstore.Held, pinned...)
	})
}

func TestMendingGoesPastWhatIsLostAndComesBackToIt(t *testing.T) {
	simulate(t, 2, 1, func(t *testing.T, _ *cluster, n []*node) {
		pieces := noise("a", 2*maxFewLost, 64)
		n[0].write("/f", pieces...)
		n[2].wantRead(pieces[0])
		rest()
		n[2].halt()
		n[0].rot(pieces[0])
		n[1].lose("packs")
		rest()
		n[1].want(blobstore.Held, pieces[1:]...)
		if got := n[1].Arrears(); len(got) != 1 || !got[0].Lost || got[0].Standing != KeepingUp {
			t.Fatalf("its arrears are %+v", got)
		}

		n[2].start()
		time.Sleep(time.Minute)
		for _, holder := range n[:2] {
			if holder.wantDurable(blobstore.Held, pieces...); holder.Arrears() != nil {
				t.Fatalf("with a copy back its arrears are %+v", holder.Arrears())
			}
		}
	})
}

func TestAHolderThatCannotMendIsStalled(t *testing.T) {
	simulate(t, 2, 0, func(t *testing.T, c *cluster, n []*node) {
		pieces := noise("a", 2, kib)
		n[0].write("/f", pieces...)
		rest()
		n[0].halt()
		n[1].lose("packs")
		time.Sleep(time.Minute)
		if got := n[1].Standing(); got != Stalled {
			t.Fatalf("its standing is %d", got)
		}
		time.Sleep(3 * time.Minute)
		before := c.top.asked.Load()
		if time.Sleep(2 * time.Minute); c.top.asked.Load() != before {
			t.Fatal("it goes through the recipes again, though no node has come back")
		}
		n[0].start()
		time.Sleep(time.Minute)
		if n[1].wantDurable(blobstore.Held, pieces...); n[1].Standing() != KeepingUp {
			t.Fatalf("with the copy back its standing is %d", n[1].Standing())
		}
	})
}

func TestScrubbingKeepsItsPaceAndItsPlace(t *testing.T) {
	simulate(t, 2, 0, func(t *testing.T, _ *cluster, n []*node) {
		const seconds = 10 // that a round takes
		pieces := noise("a", seconds*minScrubBytesPerSecond/minScrubBytes, 64)
		first, last := pieces[0], pieces[len(pieces)-1]
		n[0].write("/f", pieces...)
		rest()
		n[0].halt()
		n[1].halt()
		n[0].rot(first)
		n[0].rot(last)
		time.Sleep(scrubInterval)
		n[1].start()
		n[0].start()
		time.Sleep(seconds * time.Second * 2 / 3)
		n[0].want(blobstore.Held, first)
		if found, err := n[0].has(chunk.Sum(last)); !found || err != nil {
			t.Fatalf("the round has already condemned its last blob (error %v)", err)
		}

		n[0].restart(nil)
		time.Sleep(seconds * time.Second / 3)
		n[0].want(blobstore.Held, last)
	})
}

func TestManyLostPinsAreMendedOnceTheyCanBe(t *testing.T) {
	simulate(t, 1, 1, func(_ *testing.T, _ *cluster, n []*node) {
		pieces := noise("a", maxFewLost+1, 64)
		for i, piece := range pieces {
			n[0].write(fmt.Sprint("/", i), piece)
		}
		n[1].pin("/")
		rest()
		n[0].halt()
		n[1].lose("packs")
		time.Sleep(time.Minute)
		n[0].start()
		time.Sleep(time.Minute)
		n[1].wantDurable(blobstore.Pinned, pieces...)
	})
}

func TestALossStaysOnRecordAfterARestart(t *testing.T) {
	simulate(t, 2, 0, func(t *testing.T, c *cluster, n []*node) {
		pieces := noise("a", 1, kib)
		c.assign(c.top, on(1))
		n[0].write("/f", pieces...)
		n[0].rot(pieces[0])
		c.assign(c.top, on(2))
		for range 2 {
			time.Sleep(time.Minute)
			if got := n[1].Arrears(); len(got) != 1 || !got[0].Lost {
				t.Fatalf("its arrears are %+v", got)
			}
			n[1].restart(nil)
		}
	})
}
