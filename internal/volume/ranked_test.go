package volume

import (
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/sla"
	"github.com/fluidfs/fluidfs/meta"
)

// underSLA runs a test on a node that has an SLA, and is cut off from a newer version of f.
func underSLA(t *testing.T, text string, test func(w *world, n *node)) {
	inWorld(t, func(w *world) {
		agreed, err := sla.Parse(text)
		w.check(err)
		other, n := w.add(), w.add(func(n *node) { n.sla = agreed })
		other.create("f", "old")
		n.want("f", "old")
		if d := n.Delivery(); d.Utility != 1 || d.Reads == 0 || d.Met[0] != d.Reads {
			t.Errorf("in reach it delivers %+v", d)
		}
		n.leave()
		other.rewrite("f", "newer")
		w.check(other.Sync(ctx))
		test(w, n)
	})
}

func TestAMountGivesUpStrongReadsOnlyWhileTheyAreLate(t *testing.T) {
	underSLA(t, "strong<150ms=1,eventual=0.5", func(w *world, n *node) {
		began, before := time.Now(), n.Delivery()
		a, err := n.Lookup(ctx, meta.Root, "f")
		if took := time.Since(began); err != nil || a.Size != 3 || a.EntryFor != 0 || a.AttrsFor != 0 || took > 150*time.Millisecond {
			t.Errorf("got %+v, %v after %v", a, err, took)
		}
		for range 20 {
			n.want("f", "old")
		}
		w.atOnce(func() { n.wantNames("f") })
		if d := n.Delivery(); d.Met[0] != before.Met[0] || d.Met[0]+d.Met[1] != d.Reads || d.Utility >= 0.75 {
			t.Errorf("out of reach it delivers %+v", d)
		}
		_, err = n.Create(ctx, meta.Create{Dir: meta.Root, Name: "d", Mode: meta.TypeDir})
		w.wantErr(err, ErrTimeout)

		n.reconnect()
		for range 10 {
			rest()
			n.stat("f")
		}
		before = n.Delivery()
		n.want("f", "newer")
		if d := n.Delivery(); !slices.Equal(d.Met[1:], before.Met[1:]) || d.Met[0] == before.Met[0] {
			t.Errorf("back in reach it delivers %+v after %+v", d, before)
		}
	})
}

func TestAMountReadsNothingWeakerThanItsSLA(t *testing.T) {
	underSLA(t, "strong<150ms=1,bounded(1m)=0.5", func(w *world, n *node) {
		n.want("f", "old")
		time.Sleep(time.Minute)
		_, err := n.Lookup(ctx, meta.Root, "f")
		w.wantErr(err, ErrTimeout)
		if d := n.Delivery(); d.Met[0]+d.Met[1] != d.Reads-1 {
			t.Errorf("it delivers %+v", d)
		}
	})
}
