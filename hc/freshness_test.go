package hc

import "testing"

func TestOnlyAnAnswerMakesAReplicaFresh(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 1)
		w.settle()
		edge := w.nodes[3]
		if f := edge.group().Freshness(); f.Known || f.Leads || !w.leader().group().Freshness().Leads {
			t.Fatalf("at the start: %+v", f)
		}
		askedAt := w.uptime()
		edge.group().Refresh()
		w.until("it is fresh", func() bool { return edge.group().Freshness().Known })
		w.sever(edge, w.nodes[:3]...)
		for range 50 {
			edge.group().Refresh()
			w.step()
			if got, want := edge.group().Freshness().Age, w.uptime()-askedAt; got != want {
				t.Fatalf("its age is %v, and it asked %v ago", got, want)
			}
		}
	})
}
