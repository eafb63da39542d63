package hc

import (
	"bytes"
	"flag"
	"fmt"
	"testing"

	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/ident"
)

var seeds = flag.Uint64("seeds", 2, "how many clusters TestSimulation runs")

// storm grows a cluster to five core nodes and two edges while everything that
// can go wrong does, then heals it.
func storm(t *testing.T, w *world, seconds int) {
	const size = 7
	isEdge := func(id int) bool { return id == 3 || id == size }
	admit := func(via *simNode) {
		if len(w.nodes) < size && !via.Edge {
			if n := w.tryAdmit(via, isEdge(len(w.nodes)+1)); n != nil && w.chance(0.7) {
				n.start()
			}
		}
	}
	pick := func() *simNode { return w.nodes[w.rng.IntN(len(w.nodes))] }

	for range seconds * stepsPerSecond {
		if w.chance(0.01) {
			w.lossRate = []float64{0, 0.01, 0.05, 0.2}[w.rng.IntN(4)]
			w.stallRate = []float64{0, 0.3, 0.8}[w.rng.IntN(3)]
		}
		n := pick()
		switch {
		case n.host == nil:
			if w.chance(0.1) {
				n.start()
			}
		case w.chance(0.004):
			n.crash(n.damage())
		case w.chance(0.004) || n.download != nil && w.chance(0.1):
			n.fuse = 1 + w.rng.IntN(3)
		case w.chance(0.003):
			w.sever(n, w.nodes...)
		case w.chance(0.01):
			w.cut[[2]ident.Node{n.ID, pick().ID}] = true
		case w.chance(0.01):
			clear(w.cut)
		case w.chance(0.003) || n.stalled && w.chance(0.1):
			n.stalled = !n.stalled
		case w.chance(0.03):
			admit(n)
		case w.chance(0.03):
			if g, to := n.group(), pick().ID; g.role == raft.StateLeader && g.votes(to) && !g.handover.underWay && !g.reconfiguring() {
				g.drive(func() { g.handOver(to) })
			}
		default:
			if len(n.proposals) < 8 {
				n.write()
			}
			n.read()
		}
		w.step()
	}

	w.lossRate, w.stallRate = 0, 0
	clear(w.cut)
	w.until("all have joined", func() bool {
		for _, n := range w.nodes {
			if n.stalled, n.fuse = false, 0; n.host == nil {
				n.start()
			}
		}
		admit(w.nodes[0])
		return len(w.nodes) == size && w.nodes[size-1].host != nil
	})
	for _, n := range w.nodes {
		n.write()
		n.read()
	}
	w.checkConverged()
	t.Logf("%d commands, %d barriers, %d snapshots before crashes", len(w.acked), w.barriers, w.restores)
}

func TestSimulation(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulate(t, seed, func(t *testing.T, w *world) { storm(t, w, 60) })
		})
	}
}

func TestSeedReplays(t *testing.T) {
	var traces [2][]byte
	for i := range traces {
		simulate(t, 1<<32, func(t *testing.T, w *world) {
			storm(t, w, 20)
			traces[i] = w.trace.Sum(nil)
		})
	}
	if !bytes.Equal(traces[0], traces[1]) {
		t.Error("the same seed gave different traffic")
	}
}
