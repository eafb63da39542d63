package hc

import (
	"fmt"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// besiege is a storm in which subquorums are cut off for long enough to fail over:
// one container's by itself, and any at an operator's whim, working or not.
func besiege(w *world, seconds int) {
	if w.chance(0.7) { // or else logs overflow
		w.logBytes = 64 << 10
		w.nodes[0].host.logBytes = w.logBytes
	}
	outpost(w, Policy{AutoFailover: true})
	if w.chance(0.5) {
		w.decide(moveTo(ident.Top, 2, 3, 4))
	}
	pick := func() *simNode { return w.nodes[w.rng.IntN(len(w.nodes))] }
	var besieged []*simNode
	for end, relief := w.now+seconds*stepsPerSecond, 0; w.now < end; w.step() {
		n := pick()
		if n.host == nil || n.paused {
			if w.chance(0.1) && n.host == nil {
				n.start()
			}
			n.paused = n.paused && w.chance(0.97)
			continue
		}
		u := n.users[w.rng.IntN(len(n.users))]
		g := u.group()
		switch {
		case w.now > relief:
			besieged, relief = nil, w.now+(2+w.rng.IntN(25))*stepsPerSecond
			for _, o := range w.nodes {
				if len(besieged) < 3 && slices.Contains(g.named, o.ID) && w.chance(0.9) || o.Edge && w.chance(0.5) {
					besieged = append(besieged, o)
				}
			}
			w.lossRate, w.stallRate = []float64{0, 0.01, 0.05}[w.rng.IntN(3)], []float64{0, 0.3, 0.8}[w.rng.IntN(3)]
			fallthrough
		case w.chance(0.02):
			clear(w.cut)
			w.isolate(besieged...)
		case w.chance(0.002):
			n.crash(n.damage())
		case w.chance(0.001):
			n.paused = true
		case (g.fenced() || !g.orphans.empty()) && w.chance(0.02):
			n.fuse = 1 + w.rng.IntN(4)
		case w.chance(0.005):
			w.cut[[2]ident.Node{n.ID, pick().ID}] = true
		case !n.Edge && (w.chance(0.002) || g.route.via == 0 && w.chance(0.02)):
			n.ask(freezing(u.id)(n.host.Epoch()))
		case w.chance(0.01):
			rearrange(w, u)
		case w.chance(0.5):
			if len(u.proposals) < 8 {
				u.write()
			}
			u.read()
		}
	}
}

// relieve heals the cluster, and demands that it becomes whole.
func relieve(w *world) {
	w.lossRate, w.stallRate = 0, 0
	clear(w.cut)
	for _, n := range w.nodes {
		if n.paused, n.fuse = false, 0; n.host == nil && n.ended == nil {
			n.start()
		}
	}
	n := w.nodes[slices.IndexFunc(w.nodes, func(n *simNode) bool { return n.host != nil })]
	w.run(2 * stepsPerSecond) // for freezes that are on their way
	w.settle()
	w.until("all is stable", func() bool { return !slices.ContainsFunc(n.host.epoch.Containers, Container.Unstable) })
	w.checkConverged()
	for _, u := range n.users {
		a := w.accountOf(u.id)
		w.t.Logf("container %d: %d branches, %d commands, %d orphans, loss reported: %v", u.id, len(a.ends), len(a.acked), a.orphaned, a.missing)
	}
}

func TestFailoversInAStorm(t *testing.T) {
	for seed := range *seeds / 2 {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulate(t, seed, func(_ *testing.T, w *world) {
				besiege(w, 45)
				relieve(w)
			})
		})
	}
}
