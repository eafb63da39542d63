package gossip

import (
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestLargeContentIsFetchedOnTheSide(t *testing.T) {
	simulate(t, func(t *testing.T) {
		w := newWorld(t, edges("a", "a"), DefaultSettings(), 1)
		a, b := w.nodes[0], w.nodes[1]
		w.open(top, a, b)
		w.open(2, a, b)
		w.start()
		a.write(top, "film", 100<<20)
		a.write(top, "photo", 20<<20)
		a.write(top, "raw", 20<<20)
		time.Sleep(time.Second)
		a.write(2, "note", 100)
		b.write(top, "reply", 100)
		w.await(time.Second, 2, "note.done", b)
		w.await(time.Second, top, "reply.done", a)
		time.Sleep(time.Second)
		a.create(top, "afterwards")
		for _, c := range w.record(89 * time.Second) {
			if request, reply := c.messages(t); request.ops()+reply.ops() > 1 {
				t.Fatal("ops were sent again while their content was on its way")
			}
		}
		if b.sees(top, "film.done") {
			t.Fatal("an op came before its content")
		}
		w.await(11*time.Second, top, "film.done", b)
		w.await(42*time.Second, top, "afterwards", b)
	})
}

func TestLargeContentIsLeftToALogInReach(t *testing.T) {
	for _, coreDown := range []bool{false, true} {
		bubble.Test(t, func(t *testing.T) {
			w := newWorld(t, append(edges("a", "a"), Member{ID: 3, Core: true}, Member{ID: 4, Core: true}), DefaultSettings(), 1)
			w.cut = func(a, b ident.Node) bool { return coreDown && (a == 4 || b == 4) }
			w.open(top, w.nodes...)
			for _, n := range w.nodes {
				n.stand(top, 1, true)
			}
			w.start()
			w.nodes[0].write(top, "small", 1000)
			w.nodes[0].write(top, "large", 1<<20)
			time.Sleep(time.Minute)
			edge, core := w.nodes[1], w.nodes[2]
			if !edge.sees(top, "small.done") || edge.sees(top, "large.done") || core.sees(top, "large.done") != coreDown {
				t.Errorf("a core node is down: %v; the edge has the large file: %v; the core: %v", coreDown, edge.sees(top, "large.done"), core.sees(top, "large.done"))
			}
		})
	}
}

func TestANodeThatTakesNothingIsSeldomOfferedIt(t *testing.T) {
	simulate(t, func(t *testing.T) {
		w := running(t, edges("a", "a"), roundsOnly())
		a, b := w.nodes[0], w.nodes[1]
		w.with(func() { b.diskError = syscall.ENOSPC })
		offers := 0
		for i := range 60 {
			a.create(top, fmt.Sprint(i))
			for _, c := range w.record(time.Second) {
				if request, reply := c.messages(t); request.ops()+reply.ops() > 0 {
					offers++
				}
			}
		}
		if offers > 20 {
			t.Errorf("ops were offered %d times in a minute", offers)
		}
		w.with(func() { b.diskError = nil })
		w.await(lastRefusal+idleEventualPause, top, "59", b)
	})
}
