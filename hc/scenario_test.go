package hc

import (
	"fmt"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestLoneNodeNeedsNoTickAndOneSyncPerCommit(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		n := w.nodes[0]
		w.frozen, n.host.logBytes = true, defaultLogBytes
		n.commit(1)
		w.run(10)

		before := n.syncs
		for range 20 {
			n.commit(1)
			w.run(2)
			if g := n.group(); g.startBarrier() > g.reads.covered {
				t.Fatal("a barrier had to wait")
			}
		}
		if got := n.syncs - before; got != 20 {
			t.Errorf("20 commits took %d syncs", got)
		}

		before = n.syncs
		n.write()
		n.host.root.Propose([]byte("not a request"))
		n.write()
		w.run(10)
		if got := n.syncs - before; got != 1 || len(n.proposals) > 0 {
			t.Errorf("a batch for two groups took %d syncs and left %d commands", got, len(n.proposals))
		}
	})
}

// A power loss sets the commit index back, and raft would answer from it.
func TestBarrierOnLoneNodeAfterPowerLoss(t *testing.T) {
	simulate(t, 1, func(_ *testing.T, w *world) {
		n := w.nodes[0]
		n.commit(5)
		n.crash(n.disk.Crash(nil))
		n.start()
		n.read()
		w.checkConverged()
	})
}

func TestNothingWaitsForATick(t *testing.T) {
	simulate(t, 1, func(_ *testing.T, w *world) {
		w.grow(4, 1)
		w.frozen = true
		for _, n := range w.nodes {
			n.commit(20)
			for _, reader := range w.nodes {
				for range 3 * maxRounds {
					reader.read()
				}
			}
			w.settle()
		}
	})
}

func TestJoinerThatNeverAppearsCostsNothing(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		first, absent := w.nodes[0], w.admit(false)
		w.run(10 * stepsPerSecond)
		first.crash(first.damage())
		first.start()
		first.commit(3)
		for _, g := range first.host.groups {
			if s := g.Status(); !slices.Equal(s.Voters, []ident.Node{1}) || !slices.Equal(s.Learners, []ident.Node{2}) {
				t.Errorf("group %d: %+v", g.id, s)
			}
		}
		if first.host.Settled() {
			t.Error("settled with a joiner missing")
		}
		third := w.admit(false)
		third.start()
		third.commit(3)
		for _, n := range []*simNode{first, third} { // growth goes on after a restart
			n.crash(n.disk)
			n.start()
		}
		absent.start()
		w.checkConverged()
	})
}

func TestLearnerIsPromotedUnderLoad(t *testing.T) {
	simulate(t, 1, func(_ *testing.T, w *world) {
		first := w.nodes[0]
		w.admit(false).start()
		w.until("the joiner votes", func() bool {
			first.write()
			return len(first.group().Status().Voters) == 2
		})
		w.checkConverged()
	})
}

func TestSlowDisksDoNotStopHeartbeats(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 0)
		before := w.leader().group().route
		for _, n := range w.nodes {
			n.stalled = true
			n.write()
		}
		w.run(10 * stepsPerSecond)
		for _, n := range w.nodes {
			if n.stalled = false; n.group().route != before {
				t.Errorf("node %d: the route went from %+v to %+v", n.ID, before, n.group().route)
			}
		}
		w.checkConverged()
	})
}

func TestFollowerMovesOn(t *testing.T) {
	troubles := map[string]func(w *world, source, edge *simNode){
		"down":    func(_ *world, source, _ *simNode) { source.crash(source.damage()) },
		"cut off": func(w *world, source, _ *simNode) { w.sever(source, w.nodes[:3]...) },
		"silent":  func(w *world, source, edge *simNode) { w.cut[[2]ident.Node{source.ID, edge.ID}] = true },
		"behind":  func(_ *world, source, _ *simNode) { source.stalled = true },
	}
	for name, trouble := range troubles {
		t.Run(name, func(t *testing.T) {
			simulate(t, 1, func(t *testing.T, w *world) {
				w.grow(3, 1)
				nearest, edge := w.nodes[3], w.nodes[4]
				followsNearest := func() bool { return edge.group().route.via == nearest.ID }
				w.until("the edge follows the nearest node", followsNearest)

				trouble(w, nearest, edge)
				edge.commit(3)
				if followsNearest() {
					t.Error("the edge kept its source")
				}

				clear(w.cut)
				if nearest.stalled = false; nearest.host == nil {
					nearest.start()
				}
				w.until("the edge is back with the nearest node", followsNearest)
				w.checkConverged()
			})
		})
	}
}

func TestFollowersHearOfLossesFurtherUp(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(3, 1)
		relay, edge := w.nodes[3], w.nodes[4]
		w.until("the edge follows a follower", func() bool { return edge.group().route.via == relay.ID })
		w.run(stepsPerSecond)
		w.frozen = true
		rerouted := edge.group().LeaderChanged()
		endpoint{relay.host}.Reconnected(relay.group().route.via)
		if w.step(); !closed(rerouted) {
			t.Error("the edge was not told to send its proposals again")
		}
	})
}

func TestJoinMovesLittleMoreThanTheState(t *testing.T) {
	for _, edge := range []bool{false, true} {
		simulate(t, 1, func(t *testing.T, w *world) {
			first := w.nodes[0]
			w.logBytes = defaultLogBytes
			first.crash(first.disk)
			first.start()
			first.commit(1)
			for i := range 4000 { // a history far larger than the state
				first.group().Propose(fmt.Appendf(nil, "%200d", i))
			}
			first.commit(1)

			n := w.admit(edge)
			n.start()
			w.settle()
			if _, stateBytes := n.ledger.digest(t); n.receivedBytes > stateBytes*5/4 || n.ledger.restores != 1 {
				t.Errorf("%d bytes of state took %d bytes and %d snapshots", stateBytes, n.receivedBytes, n.ledger.restores)
			}
		})
	}
}

func TestFollowerBecomesVoterFromWhatItHas(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(3, 0)
		follower := w.nodes[3]
		follower.commit(100)
		restores := follower.ledger.restores

		w.manageByHand()
		w.decide(votersOf(ident.Top, 1, 2, 3, follower.ID))
		w.checkConverged()
		if follower.ledger.restores != restores {
			t.Error("the follower needed another snapshot")
		}
	})
}

// The node is made to crash after each step of catching up by snapshot, and at
// each sync within one.
func TestCrashAtEveryStepOfASnapshot(t *testing.T) {
	bubble.Serial(t)
	for _, edge := range []bool{false, true} {
		simulate(t, 1, func(t *testing.T, w *world) {
			w.grow(2, 1)
			for range 200 { // a state of several pages
				w.nodes[0].write()
			}
			w.settle()
			n := w.nodes[2]
			if edge {
				n = w.nodes[3]
			}
			fallBehind := func() {
				n.crash(n.damage())
				for _, other := range w.nodes {
					if other != n {
						other.group().transfer.keepLogUntil = 0
					}
				}
				for range 80 {
					w.nodes[0].write()
				}
				w.settle()
				w.run(stepsPerTick) // for compaction
				n.start()
				w.until("a snapshot is on its way", func() bool { return n.group().transfer.source != 0 })
			}
			catchUp := func() {
				n.start()
				w.settle()
				want, _ := w.nodes[0].ledger.digest(t)
				if got, _ := n.ledger.digest(t); got != want {
					t.Fatal("the states differ")
				}
			}
			for fuse, installed := 1, false; !installed; fuse++ {
				fallBehind()
				n.fuse = fuse
				w.until("the power fails or the snapshot is in", func() bool { return n.host == nil || n.ledger.restores > 0 })
				installed = n.host != nil
				n.crash(n.damage())
				catchUp()
			}
			for steps, installed := 0, false; !installed; steps++ {
				fallBehind()
				w.run(steps)
				installed = n.ledger.restores > 0
				n.crash(n.damage())
				catchUp()
			}
			w.checkConverged()
		})
	}
}

func TestOverwrittenEntriesDoNotComeBack(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 0)
		deposed := w.leader()
		w.sever(deposed, w.nodes...)
		for range 20 {
			deposed.group().Propose([]byte("never committed"))
		}
		w.nodes[int(deposed.ID)%len(w.nodes)].commit(1)
		clear(w.cut)
		w.settle()

		last := deposed.group().last
		deposed.crash(deposed.damage())
		if deposed.start(); deposed.group().last != last {
			t.Errorf("the log ended at %d, and after a restart at %d", last, deposed.group().last)
		}
		w.checkConverged()
	})
}
