package hc

import (
	"fmt"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// tell gives a node a peer's positions, as a round of anti-entropy would.
func (n *simNode) tell(peer *simNode) {
	for _, p := range peer.host.Progress() {
		n.host.Ahead(peer.ID, p.Group, p.Applied)
	}
}

func (n *simNode) applied() map[GroupID]Position {
	all := map[GroupID]Position{}
	for _, p := range n.host.Progress() {
		all[p.Group] = p.Applied
	}
	return all
}

// learn has a node catch up with a peer, with a hint each second, and demands the same state.
func (n *simNode) learn(peer *simNode) {
	w := n.world
	w.t.Helper()
	start := w.now
	w.until("a node is level with its peer", func() bool {
		if (w.now-start)%stepsPerSecond == 0 {
			n.tell(peer)
		}
		return fmt.Sprint(n.applied()) == fmt.Sprint(peer.applied())
	})
	for _, u := range peer.users {
		want, _ := u.ledger.digest(w.t)
		if got, _ := n.in(u.id).ledger.digest(w.t); got != want {
			w.t.Fatalf("node %d has a state of its own in container %d", n.ID, u.id)
		}
	}
}

func TestAnEdgeCatchesUpFromAnEdge(t *testing.T) {
	for name, c := range map[string]struct {
		missed   func(w *world)
		restores int
	}{
		"entries":         {func(w *world) { w.nodes[0].commit(5) }, 0},
		"a compacted log": {func(w *world) { w.nodes[0].commit(150) }, 1},
		"a move": {func(w *world) {
			w.decide(moveTo(ident.Top, 2, 3))
			w.nodes[0].commit(3)
		}, 0},
		"a new container": {func(w *world) { w.nodes[0].in(w.create()).commit(3) }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 1, func(t *testing.T, w *world) {
				w.manageByHand()
				w.grow(2, 2)
				w.decide(votersOf(ident.Top, 1, 2, 3))
				w.settle()
				ahead, behind := w.nodes[3], w.nodes[4]
				w.isolate(behind)
				c.missed(w)
				w.run(10 * stepsPerSecond)
				clear(w.cut)
				w.isolate(ahead, behind)
				w.run(10 * stepsPerSecond)

				before, start := behind.ledger.restores, w.now
				behind.tell(ahead)
				if p, want := behind.host.Progress(), ahead.host.Progress(); p[0].Known != want[0].Applied || p[1].Known != want[1].Applied {
					t.Errorf("it knows of %+v, and was told %+v", p, want)
				}
				behind.learn(ahead)
				if restores := behind.ledger.restores - before; restores != c.restores || w.now-start > 2*stepsPerSecond {
					t.Errorf("it took %d snapshots and %d steps", restores, w.now-start)
				}
				w.run(stepsPerSecond)
				if slices.ContainsFunc(behind.host.Progress(), func(p Progress) bool { return p.Connected }) || len(ahead.group().subscribers) > 0 {
					t.Errorf("the edge is left with %+v, and its peer with %d subscribers", behind.host.Progress(), len(ahead.group().subscribers))
				}
				clear(w.cut)
				w.checkConverged()
			})
		})
	}
}

func TestAnEdgeLearnsOfAFailoverFromAnEdge(t *testing.T) {
	simulate(t, 1, func(_ *testing.T, w *world) {
		id := outpost(w, Policy{})
		w.grow(0, 1)
		behind, ahead := w.nodes[7], w.nodes[8]
		w.isolate(w.nodes[4:8]...)
		behind.in(id).commit(2)
		w.decide(freezing(id))
		w.untilPhase(id, Running)
		ahead.in(id).commit(1)
		clear(w.cut)
		w.isolate(w.nodes[4:7]...)
		w.isolate(behind, ahead)
		behind.learn(ahead)
		w.reunite(id)
	})
}

// The peer has a leader, and is always ahead. That gives no route, nor keeps one from being found.
func TestHintsNeitherGiveNorHinderARoute(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 2)
		ahead, behind := w.nodes[3], w.nodes[4]
		w.sever(behind, w.nodes[:3]...)
		busy := func(seconds int) {
			for range seconds * stepsPerSecond {
				w.nodes[0].write()
				behind.tell(ahead)
				w.step()
			}
		}
		busy(2)
		if p := behind.group().Progress(); p.Connected || p.Applied.Index < uint64(stepsPerSecond) {
			t.Errorf("by way of an edge it has got to %+v", p)
		}
		clear(w.cut)
		if busy(2); !behind.group().Progress().Connected || behind.group().tutor.node != 0 {
			t.Errorf("with the core in reach it has %+v", behind.group().Progress())
		}
		w.checkConverged()
	})
}

func TestACoreNodeTakesNothingFromAnEdge(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(3, 1)
		voter, spare, edge := w.nodes[2], w.nodes[3], w.nodes[4]
		for _, n := range []*simNode{voter, spare} {
			w.sever(n, w.nodes[:4]...)
			w.nodes[0].commit(3)
			before := n.applied()
			for range 5 * stepsPerSecond {
				n.tell(edge)
				w.step()
			}
			if after := n.applied(); after[ident.Top] != before[ident.Top] {
				t.Errorf("node %d went from %v to %v", n.ID, before, after)
			}
			clear(w.cut)
			w.checkConverged()
		}
	})
}

func TestProgressAndOldNewsWakeNothing(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 2)
		w.untilAllSleep()
		for _, n := range w.nodes {
			n.tell(w.nodes[0])
			n.host.Ahead(ident.Last+1, ident.Top, Position{Index: 99})
			n.host.Ahead(1, 99, Position{Index: 99})
			if p := n.group().Progress(); !n.group().asleep || !p.Connected || p.Applied.Index == 0 || p.Known != p.Applied || p.Committed != p.Applied {
				t.Errorf("node %d has %+v, and sleeps: %t", n.ID, p, n.group().asleep)
			}
		}
	})
}

func TestAnEdgeWithoutANetworkRestsAndForgetsNothing(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(0, 1)
		edge, id := w.nodes[1], w.create()
		w.settle()
		edge.in(id).commit(3)
		edge.commit(3)
		w.run(stepsPerSecond)
		want := fmt.Sprint(edge.applied())
		w.lose(w.nodes[0])
		edge.crash(edge.disk.Crash(nil))
		edge.start()
		if w.run(5 * stepsPerSecond); fmt.Sprint(edge.applied()) != want {
			t.Errorf("it had applied %v, and after a power loss %v", want, edge.applied())
		}

		sent, syncs := 0, edge.syncs
		w.spy(func(*simNode, message) bool {
			sent++
			return true
		})
		w.run(600 * stepsPerSecond)
		if awake := slices.ContainsFunc(edge.host.groups, func(g *Group) bool { return !g.asleep }); awake || sent+edge.complaints > 0 || edge.syncs != syncs {
			t.Errorf("awake: %t; %d messages, %d complaints, %d syncs", awake, sent, edge.complaints, edge.syncs-syncs)
		}
		w.nodes[0].start()
		if w.run(2 * stepsPerSecond); !edge.host.Settled() {
			t.Errorf("with the core back it has %+v", edge.host.Progress())
		}
	})
}

func TestAnEdgeFollowsChosenContainers(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(1, 0)
		core, first, second := w.nodes[0], w.create(), w.create()
		edge, chosen := w.admit(true), map[GroupID]bool{}
		// The second is wanted only once the first is open, as one below it would be.
		edge.follows = func(id GroupID) bool { return chosen[id] && (id == first || edge.in(first) != nil) }
		stored := func(id GroupID) bool {
			at, err := loadHead(edge.state, id)
			check(t, err)
			return at.index > 0
		}
		restart := func() {
			edge.crash(edge.disk)
			edge.start()
			w.settle()
		}
		w.spy(func(from *simNode, m message) bool {
			if (from == edge || m.to == edge.ID) && m.group > ident.Top && len(chosen) == 0 {
				t.Errorf("traffic for container %d", m.group)
			}
			return true
		})
		edge.start()
		core.in(first).commit(3)
		edge.tell(core)
		if w.settle(); len(edge.users) != 1 || edge.host.Group(first) != nil || stored(first) {
			t.Fatalf("it has %d machines, and state: %t", len(edge.users), stored(first))
		}

		chosen[first], chosen[second] = true, true
		changed := edge.host.EpochChanged()
		edge.host.Reconsider()
		if w.checkConverged(); !closed(changed) {
			t.Error("nobody was told of the new containers")
		}
		var own kv.Batch
		own.Put(key('P', uint64(second)), []byte("the node's own"))
		check(t, edge.state.Write(&own))

		chosen[first] = false
		restart()
		core.in(first).commit(3)
		w.remove(second)
		if w.run(stepsPerSecond); len(edge.users) != 1 || !stored(first) || stored(second) {
			t.Fatalf("it has %d machines; it keeps the first: %t, and the removed one: %t", len(edge.users), stored(first), stored(second))
		}
		chosen[first] = true
		restart()
		if w.checkConverged(); edge.in(first).ledger.restores > 0 {
			t.Error("it did not go on from what it had")
		}
		if _, found, err := edge.state.Get(key('P', uint64(second))); !found {
			t.Errorf("a key of the node's own is gone: %v", err)
		}
	})
}

func TestSimulationWithHints(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulate(t, seed, func(t *testing.T, w *world) {
				w.hintRate = 1
				storm(t, w, 30)
			})
		})
	}
}
