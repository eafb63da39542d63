package hc

import (
	"bytes"
	"flag"
	"fmt"
	"testing"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

var seeds = flag.Uint64("seeds", 2, "how many clusters TestSimulation runs")

// storm grows a cluster to five core nodes and two edges while everything that
// can go wrong does, and containers come, go, move and change their voters. Then
// it heals the cluster.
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

	if w.chance(0.5) {
		w.manageByHand()
	}
	if w.chance(0.5) {
		w.atSites("aabbccc", 100*time.Millisecond)
	}

	for range seconds * stepsPerSecond {
		if w.chance(0.01) {
			w.lossRate = []float64{0, 0.01, 0.05, 0.2}[w.rng.IntN(4)]
			w.stallRate = []float64{0, 0.3, 0.8}[w.rng.IntN(3)]
		}
		n := pick()
		var u *user
		if n.host != nil {
			u = n.users[w.rng.IntN(len(n.users))]
		}
		switch {
		case n.host == nil:
			if w.chance(0.1) {
				n.start()
			}
		case w.chance(0.004):
			n.crash(n.damage())
		case w.chance(0.004) || (n.download != nil || u.group().tombstone != 0) && w.chance(0.1):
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
			rearrange(w, u)
		case w.chance(0.03):
			if g, to := u.group(), pick().ID; g.role == raft.StateLeader && g.votes(to) && !g.handover.underWay && !g.reconfiguring() {
				g.drive(func() { g.handOver(to) })
			}
		case w.now/(8*stepsPerSecond)%3 == int(u.id)%3: // a lull, in which the container may sleep
		default:
			if len(u.proposals) < 8 {
				u.write()
			}
			u.read()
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
	w.settle() // which nothing may need a user to wake it for
	for _, n := range w.nodes {
		for _, u := range n.users {
			u.write()
			u.read()
		}
	}
	w.checkConverged()
	e := w.nodes[0].host.Epoch()
	t.Logf("%d epochs, %d containers; at the top %d generations and %d commands; %d barriers, %d snapshots before crashes",
		e.Number, e.LastContainer, e.Containers[0].Generation, len(w.acked), w.barriers, w.restores)
}

// rearrange asks for a change to a user's container, whether or not the last one is done.
func rearrange(w *world, u *user) {
	n, e := u.node, u.node.host.Epoch()
	var voters []ident.Node
	for _, o := range e.Nodes {
		if !o.Edge && w.chance(0.55) {
			voters = append(voters, o.ID)
		}
	}
	switch {
	case n.Edge:
	case len(e.Containers) < 4 && w.chance(0.3):
		n.ask(creation(e, Policy{}))
	case w.chance(0.1): // which shrinks the root quorum, or grows it again
		self, _ := e.Node(n.ID)
		n.ask(departure(e, n.ID, !self.Leaving))
	case w.chance(0.08):
		n.ask(removal(u.id))
	case w.chance(0.6):
		n.ask(moveTo(u.id, voters...)(e))
	default:
		n.ask(votersOf(u.id, voters...)(e))
	}
}

func TestSimulation(t *testing.T) {
	bubble.Serial(t)
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulate(t, seed, func(t *testing.T, w *world) { storm(t, w, 60) })
		})
	}
}

func TestSeedReplays(t *testing.T) {
	bubble.Serial(t)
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
