package gossip

import (
	"fmt"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestPushCrossesToEachSiteOnceAndInBatches(t *testing.T) {
	simulate(t, func(t *testing.T) {
		settings := DefaultSettings()
		settings.Interval = time.Hour
		w := running(t, append(edges("a", "a", "b", "b", "b", "c", "c"), Member{ID: 8, Site: "d", Core: true}), settings)
		for burst := range 2 {
			for i := range 20 {
				w.nodes[0].create(top, fmt.Sprint(burst, "-", i))
			}
			calls := w.record(time.Second)
			w.await(0, top, fmt.Sprint(burst, "-19"), w.nodes[:7]...)
			wide := 0
			for _, c := range calls {
				if request, _ := c.messages(t); request.ops() != 20 {
					t.Errorf("a push of %d ops", request.ops())
				}
				if w.members[c.from-1].Site != w.members[c.to-1].Site {
					wide++
				}
			}
			if len(calls) != 6 || wide != 2 {
				t.Errorf("%d calls, %d between sites; want 6 and 2", len(calls), wide)
			}
		}

		// One that has missed some gets them with the next.
		w.with(func() { w.cut = func(_, to ident.Node) bool { return to == 2 } })
		w.nodes[0].create(top, "missed")
		time.Sleep(time.Second)
		w.with(func() { w.cut = func(_, _ ident.Node) bool { return false } })
		w.nodes[0].create(top, "next")
		w.await(time.Second, top, "missed", w.nodes[1])

		check(t, w.nodes[0].Tune(Settings{Interval: time.Second, PLocal: 1}))
		w.nodes[0].create(top, "by rounds")
		w.await(10*time.Second, top, "by rounds", w.nodes[1])
	})
}
