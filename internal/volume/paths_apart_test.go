package volume

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// A token for /in could otherwise fetch what has been written outside since.
func TestARenameByPathTakesNothingThatHasLeftItsPath(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.writes(put("/in/d/f", "public"))
		edge.wantAt("/in/d/f", "public", strongly...)
		edge.leave()
		core.writes(move("/in/d", "/out"), put("/out/f", "secret"))
		w.wantErr(edge.try(move("/in/d/f", "/in/mine")), ErrTimeout)
		edge.comeHome()
		w.wantErr(edge.try(move("/in/d/f", "/in/mine")), meta.ErrNotFound)
		core.wantIn("in")
		core.wantAt("/out/f", "secret")
	})
}

func TestAnAcceptedWriteDestroysNothingThatWasWrittenOutsideItsPath(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.writes(put("/in/d/f", "public"), put("/in/d/g", "public"))
		edge.wantAt("/in/d/g", "public", strongly...)
		edge.leave()
		core.writes(move("/in/d", "/out"), put("/out/f", "secret"), put("/out/g", "secret"), put("/out/h", "secret"))
		w.atOnce(func() { edge.writes(put("/in/d/f", "1"), remove("/in/d/g"), put("/in/d/h", "2")) })
		edge.comeHome()
		core.wantIn("in")
		for _, path := range []string{"/out/f", "/out/g", "/out/h"} {
			core.wantAt(path, "secret")
		}
	})
}

func TestAnEventualNodeKnowsARepeatOfARenameBetweenContainers(t *testing.T) {
	inForest(t, func(w *world, a, _ *node) {
		edge, across := w.add(beEventual), named(1, move("/x/f", "/y/f"))
		a.writes(put("/x/f", "f"), put("/x/g", "g"), across)
		edge.wantAt("/y/f", "f", after(edge.writes(across).Replicas)...)
		w.wantErr(edge.try(move("/x/g", "/y/g")), meta.ErrCrossContainer)
	})
}

// Those are held up for as long as their origin is away.
func TestACommittedWriteCanBeReadWithoutWhatItsNodeHasOnlyHeardOf(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		away := w.add(beEventual)
		away.leave()
		away.writes(put("/other", "x"))
		write := named(1, put("/f", "mine"))
		core.writes(write)
		edge.wantAt("/f", "mine", strongly...)
		edge.leave()
		away.pass(edge)
		done := edge.writes(write)
		if !done.Committed {
			t.Errorf("got %+v", done)
		}
		core.wantAt("/f", "mine", after(done.Replicas)...)
	})
}

func TestAnAppendThatWaitsHoldsUpNoOtherFile(t *testing.T) {
	withEdge(t, func(w *world, _, edge *node) {
		edge.leave()
		tree, stuck := edge.Paths(), add("/stuck", "x")
		stuck.Commit = true
		var waiting sync.WaitGroup
		defer waiting.Wait()
		waiting.Go(func() { _, _ = tree.Write(ctx, stuck) })
		synctest.Wait()
		w.atOnce(func() {
			for i := range 100 {
				_, err := tree.Write(ctx, add(fmt.Sprint("/", i), "x"))
				w.check(err)
			}
		})
	})
}

func TestAppendsFromAfarGetTheirTurn(t *testing.T) {
	pair(t, func(w *world, near, far *node) {
		farther := w.add()
		near.writes(add("/log", "n"))
		for n, latency := range map[*node]time.Duration{near: 100, far: 310, farther: 470} {
			n.latency.Store(int64(latency * time.Millisecond))
		}
		busy, stop := context.WithCancel(ctx)
		var nearby, distant sync.WaitGroup
		nearby.Go(func() {
			for busy.Err() == nil {
				if err := near.try(add("/log", "n")); err != nil {
					t.Error(err)
				}
			}
		})
		for _, n := range []*node{far, farther} {
			distant.Go(func() {
				for range 3 {
					began := time.Now()
					if err := n.try(add("/log", "f")); err != nil || time.Since(began) > 5*time.Second {
						t.Errorf("node %d got %v after %v", n.id, err, time.Since(began))
					}
				}
			})
		}
		distant.Wait()
		stop()
		nearby.Wait()
		if log, _, err := near.get("/log", "", nil); strings.Count(log, "f") != 6 || strings.Count(log, "n") < 12 {
			t.Errorf("the log is %q, %v", log, err)
		}
	})
}

func TestAnAppendThatWasGivenUpLosesItsTurn(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		a.writes(add("/log", "a"))
		for range lossesForTurn {
			outdated := &meta.Request{Method: meta.Append, Path: "log", Makes: 1}
			w.wantErr(b.top.request(ctx, &ticket{op: meta.Op{Change: outdated, Request: meta.RequestID{1}}}), meta.ErrOutdated)
		}
		w.atOnce(func() { a.writes(add("/other", "a")) })
		began := time.Now()
		a.writes(add("/log", "a"))
		if took := time.Since(began); took == 0 || took > turnLasts+time.Second {
			t.Errorf("it took %v", took)
		}
	})
}
