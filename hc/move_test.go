package hc

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// twoSubquorums returns a world of six core nodes and a seventh as a spare, in
// which the first three vote.
func twoSubquorums(w *world) {
	w.manageByHand()
	w.grow(6, 0)
	w.nodes[0].commit(3)
}

// threeSites has three nodes at each of three sites, and the top container in the first.
func threeSites(w *world, rtt time.Duration) {
	w.manageByHand()
	w.atSites("aaabbbccc", rtt)
	w.grow(8, 0)
	w.decide(moveTo(ident.Top, 1, 2, 3))
	w.settle()
}

func TestMovePausesOnlyItsContainerAndOnlyBriefly(t *testing.T) {
	const rtt = 80 // in steps, which are milliseconds here
	simulate(t, 1, func(t *testing.T, w *world) {
		w.logBytes = defaultLogBytes
		w.nodes[0].host.logBytes = w.logBytes
		threeSites(w, rtt*time.Millisecond)
		other := w.create()
		w.decide(moveTo(other, 1, 2, 3))
		w.settle()
		w.tickSteps = 100

		// Each user writes every 10 ms. A pause is a time in which none of its writes ends.
		users := []*user{w.nodes[0].user, w.nodes[2].user, w.nodes[4].user, w.nodes[8].user, w.nodes[1].in(other), w.nodes[7].in(other)}
		endedAt, pauses := make([]int, len(users)), make([]int, len(users))
		for now := range 1300 {
			if now == 300 {
				clear(pauses)
				w.nodes[0].ask(moveTo(ident.Top, 4, 5, 6)(w.nodes[0].host.Epoch()))
			}
			var waiting []int
			for _, u := range users {
				if now%10 == 0 {
					u.write()
				}
				waiting = append(waiting, len(u.proposals))
			}
			for _, n := range w.nodes { // so that the lead stays where it is
				for _, g := range n.host.groups {
					g.demand = demand{}
				}
			}
			w.step()
			for i, u := range users {
				if pauses[i] = max(pauses[i], now-endedAt[i]); len(u.proposals) < waiting[i] {
					endedAt[i] = now
				}
			}
		}
		t.Logf("pauses in ms: %v at the old site, %v at the new, %v at a third, %v in another container", pauses[:2], pauses[2], pauses[3], pauses[4:])
		if s := w.nodes[0].group().Status(); !slices.Equal(s.Voters, []ident.Node{4, 5, 6}) {
			t.Fatalf("the container has not moved: %+v", s)
		}
		if slices.Max(pauses[:4]) >= 2*rtt || slices.Max(pauses[4:]) > 20 {
			t.Error("the pause was too long")
		}
		w.settle()
	})
}

func TestAFirstVoterThatMissedTheTombstoneIsToldAtOnce(t *testing.T) {
	const rtt = 80 // in steps, which are milliseconds here
	simulate(t, 1, func(t *testing.T, w *world) {
		threeSites(w, rtt*time.Millisecond)
		w.tickSteps = 100
		var first *simNode
		var sentAt int
		old := w.nodes[0].group().generation
		w.spy(func(_ *simNode, m message) bool {
			for _, e := range m.entries {
				if stone, ok := tombstoneIn(e); ok && first == nil {
					first, sentAt = w.nodes[stone.voters[0]-1], w.now
				}
			}
			return first == nil || m.to != first.ID || m.group != ident.Top || m.kind != kindRaft || generationOf(m.term) != old
		})
		w.nodes[0].ask(moveTo(ident.Top, 4, 5, 6)(w.nodes[0].host.Epoch()))
		w.until("the new voters have a leader", func() bool {
			return slices.ContainsFunc(w.nodes[3:6], func(n *simNode) bool { return n.group().role == raft.StateLeader })
		})
		if took := w.now - sentAt; took >= 2*rtt {
			t.Errorf("it took %d ms", took)
		}
		w.settle()
	})
}

func TestLogCrossesTheWideAreaOnceForEachSite(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		threeSites(w, 80*time.Millisecond)
		w.decide(moveTo(ident.Top, 4, 5, 6))
		w.settle()
		w.run(2 * electionTicks * stepsPerTick)
		crossings := 0
		w.spy(func(from *simNode, m message) bool {
			if m.group == ident.Top && w.siteOf(from.ID) != w.siteOf(m.to) {
				crossings += len(m.entries)
			}
			return true
		})
		w.nodes[3].commit(10)
		if w.settle(); crossings != 2*10 {
			t.Errorf("ten commands made %d crossings to two other sites", crossings)
		}
	})
}

func TestCallerWithAnOldEpochNeedsTwoRedirectsAtMost(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.manageByHand()
		w.grow(8, 1) // in a row, so that followers make a long chain
		caller := w.nodes[9]
		for _, voters := range [][]ident.Node{{4, 5, 6}, {7, 8, 9}, {1, 2, 3}} {
			w.spy(func(_ *simNode, m message) bool { return m.to != caller.ID })
			w.decide(moveTo(ident.Top, voters...))
			w.run(5 * stepsPerSecond)
			if caller.host.epoch.Number == w.nodes[0].host.epoch.Number {
				t.Fatal("the caller has heard of the move")
			}
			for _, n := range w.nodes[:9] { // whomever it may take for the owner
				redirects := 0
				w.spy(func(_ *simNode, m message) bool {
					redirects += one(m.kind == kindPropose)
					return m.to != caller.ID
				})
				command := fmt.Sprint(voters, n.ID)
				m := message{kind: kindPropose, to: n.ID, group: ident.Top, hops: 1, data: []byte(command)}
				endpoint{n.host}.Deliver(Sender{ID: caller.ID, Edge: true}, m.encode())
				w.until("the command is committed", func() bool { return w.nodes[0].ledger.has(t, command) })
				if redirects > 2 {
					t.Errorf("from node %d to %v took %d redirects", n.ID, voters, redirects)
				}
			}
		}
		w.onSend = nil
		w.checkConverged()
	})
}

// inheritTombstone has the next generation run while a new leader of the old one
// commits the tombstone a second time, and has users try both.
func inheritTombstone(w *world, done func() bool) {
	twoSubquorums(w)
	first, heirs := w.nodes[0], w.nodes[1:3]
	w.spy(func(from *simNode, m message) bool { // the other old voters hear of no commit
		return !from.knowsOfTombstone() || m.group != ident.Top || m.to != 2 && m.to != 3
	})
	w.decide(moveTo(ident.Top, 4, 5, 6))
	w.until("the tombstone is known to be committed", func() bool { return w.nodes[3].group().generation == 1 })
	first.crash(first.disk)
	for _, n := range heirs {
		w.sever(n, w.nodes[3:]...)
		n.host.applies.queued[n.group()] = true // its machine is slow
	}
	w.nodes[3].commit(5)
	w.onSend = nil
	for i := 0; i < 10*stepsPerSecond && !done(); i++ {
		for _, n := range heirs {
			if i%stepsPerTick == 0 && n.host != nil {
				n.write()
				n.read()
			}
			if i == 6*stepsPerSecond && n.host != nil {
				delete(n.host.applies.queued, n.group())
				n.host.applies.push(n.group())
			}
		}
		w.step()
	}
}

func TestOldGenerationServesNothingAfterItsTombstone(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		inheritTombstone(w, func() bool { return false })
		for _, n := range w.nodes[1:3] {
			if g := n.group(); g.generation != 1 || len(n.waits) != 100 || len(n.proposals) != 100 {
				t.Errorf("node %d is in generation %d, with %d reads and %d writes waiting", n.ID, g.generation, len(n.waits), len(n.proposals))
			}
		}
		clear(w.cut)
		w.nodes[0].start()
		w.checkConverged()
	})
}

func TestSimulationCatchesAMissingTombstoneCheck(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.ignoreTombstones, w.nodes[0].host.ignoreTombstones = true, true
		caught := ""
		w.violation = func(format string, args ...any) { caught = fmt.Sprintf(format, args...) }
		inheritTombstone(w, func() bool { return caught != "" })
		if t.Log(caught); caught == "" {
			t.Error("nothing was noticed")
		}
	})
}

func TestNewVotersGetTheTombstoneFromWhoeverHasIt(t *testing.T) {
	for _, witness := range []ident.Node{6, 7} { // a new voter, or the last of the spares
		simulate(t, 1, func(_ *testing.T, w *world) {
			twoSubquorums(w)
			told := w.nodes[witness-1]
			w.sever(w.nodes[6], w.nodes[3:6]...) // so that the spare follows an old voter
			w.nodes[6].commit(1)
			w.spy(func(from *simNode, m message) bool {
				return m.group != ident.Top || m.to == witness || m.to <= 3 || !from.knowsOfTombstone()
			})
			w.decide(moveTo(ident.Top, 4, 5, 6))
			w.until("one node has been told", func() bool { return told.group().generation == 1 })
			for _, n := range w.nodes[:3] {
				n.crash(n.disk)
			}
			w.onSend = nil
			clear(w.cut)
			w.nodes[3].commit(1)
			for _, n := range w.nodes[:3] {
				n.start()
			}
			w.checkConverged()
		})
	}
}

func TestNodesThatMissedMovesFindTheLastGeneration(t *testing.T) {
	for _, commands := range []int{1, 100} { // by the log, and by snapshot
		simulate(t, 1, func(t *testing.T, w *world) {
			twoSubquorums(w)
			absent := []*simNode{w.nodes[1], w.nodes[6]}
			for _, n := range absent {
				n.crash(n.damage())
			}
			for _, voters := range [][]ident.Node{{4, 5, 6}, {1, 2, 3}, {2, 3, 4}} {
				w.decide(moveTo(ident.Top, voters...))
				w.settle()
				w.nodes[0].commit(commands)
			}
			for _, n := range absent {
				n.start()
			}
			w.checkConverged()
			for _, n := range absent {
				if restored := n.ledger.restores > 0; restored != (commands > 1) {
					t.Errorf("after %d commands, node %d took %d snapshots", commands, n.ID, n.ledger.restores)
				}
			}
		})
	}
}

func TestMoveIsOvertakenByTheNext(t *testing.T) {
	simulate(t, 1, func(_ *testing.T, w *world) {
		twoSubquorums(w)
		for steps := range 12 {
			w.decide(moveTo(ident.Top, 3, 4, 5))
			w.nodes[steps%7].write()
			w.run(2 * steps)
			w.decide(moveTo(ident.Top, 1, 2, 3))
			w.nodes[steps%7].read()
			w.settle()
		}
		w.checkConverged()
	})
}

// An old leader, the next one and a follower each lose power at every sync of a move.
func TestCrashAtEveryStepOfAMove(t *testing.T) {
	bubble.Serial(t)
	simulate(t, 1, func(_ *testing.T, w *world) {
		w.manageByHand()
		w.grow(4, 0)
		homes, moves := [][]ident.Node{{3, 4, 5}, {1, 2, 3}}, 0
		for _, n := range []*simNode{w.nodes[1], w.nodes[2], w.nodes[3]} {
			for fuse, crashed := 1, true; crashed; fuse++ {
				w.decide(moveTo(ident.Top, homes[moves%2]...))
				moves, n.fuse = moves+1, fuse
				w.nodes[0].commit(3)
				w.settle()
				if crashed, n.fuse = n.host == nil, 0; crashed {
					n.start()
				}
				w.settle()
			}
		}
		w.checkConverged()
	})
}

// knowsOfTombstone is for spies, which run under the host's lock.
func (n *simNode) knowsOfTombstone() bool {
	g := n.host.group(ident.Top)
	return g.tombstone != 0 && g.vote.commit >= g.tombstone || g.generation > 0
}
