package hc

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func (w *world) remove(id GroupID) { w.decide(func(Epoch) request { return removal(id) }) }

func TestContainersComeAndGo(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(3, 1)
		id := w.create()
		start, edge, absent := w.now, w.nodes[4], w.nodes[3]
		w.settle()
		if edge.in(id).commit(1); w.now-start > 3*stepsPerSecond/2 {
			t.Errorf("a new container took %d steps to commit", w.now-start)
		}
		edge.in(id).commit(50)

		absent.crash(absent.damage())
		g := edge.host.Group(id)
		w.sever(edge, w.nodes...)
		barrier := make(chan error)
		go func() { barrier <- g.Barrier(context.Background()) }()
		synctest.Wait()
		w.remove(id)
		w.run(stepsPerSecond)
		clear(w.cut)
		w.until("the machine is let go", func() bool { return closed(g.Removed()) })
		if err := <-barrier; !errors.Is(err, ErrContainerRemoved) || edge.host.Group(id) != nil {
			t.Errorf("a barrier ended with %v", err)
		}
		g.Propose([]byte("too late"))
		absent.start()
		w.checkConverged()
	})
}

// A founder must come back with every vote that it has cast, or else with no log.
func TestCrashAtEveryStepOfFoundingAndErasing(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 0)
		n := w.nodes[2]
		for fuse := 1; fuse < 12; fuse++ {
			n.fuse = fuse
			id := w.create()
			w.nodes[0].in(id).commit(2)
			var before vote
			if n.fuse = 0; n.host != nil {
				n.crash(n.disk.Crash(nil))
			}
			log, state := openDBs(t, n.disk)
			_, err := load(log, key(tagVote, uint64(id)), before.fields)
			check(t, err)
			closeDBs(log, state)
			n.start()
			if g := n.host.Group(id); before.term > 0 && (g == nil || g.vote.term < before.term) {
				t.Fatalf("a crash at sync %d lost the vote %+v", fuse, before)
			}
			w.settle()

			n.fuse = 1 + fuse%4
			w.remove(id)
			w.run(fuse)
			n.crash(n.damage())
			n.fuse = 0
			n.start()
		}
		w.checkConverged()
	})
}

func TestBusyGroupDoesNotStarveTheOthers(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		n, id := w.nodes[0], w.create()
		w.settle()
		for range 12 {
			n.group().Propose(make([]byte, applyBatchBytes))
		}
		n.in(id).commit(1)
		if s := n.group().Status(); s.Committed-s.Applied < 6 {
			t.Errorf("the other container had to wait: %+v", s)
		}
	})
}

func TestVotersAreReplaced(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		twoSubquorums(w)
		for _, voters := range [][]ident.Node{{2, 3, 4}, {5, 6, 7}, {1}, {2}, {1, 3, 4, 5, 6}, {1, 2, 3}} {
			w.decide(votersOf(ident.Top, voters...))
			start := w.now
			w.until("the voters have changed", func() bool {
				if u := w.nodes[w.now%7]; len(u.proposals) == 0 {
					u.write()
				}
				return w.nodes[0].group().arrived()
			})
			if w.now-start > 3*stepsPerSecond {
				t.Errorf("it took %d steps to get to %v", w.now-start, voters)
			}
			w.settle()
		}
		w.checkConverged()
	})
}

func TestVoterStaysUntilItsReplacementHasCaughtUp(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		twoSubquorums(w)
		expect := func(voters, learners []ident.Node) {
			t.Helper()
			w.run(5 * stepsPerSecond)
			if s := w.nodes[0].group().Status(); !slices.Equal(s.Voters, voters) || !slices.Equal(s.Learners, learners) {
				t.Fatalf("got %+v, want voters %v and learners %v", s, voters, learners)
			}
		}
		dead, stalled := w.nodes[2], w.nodes[4]
		dead.crash(dead.damage())
		stalled.stalled = true
		w.decide(votersOf(ident.Top, 1, 4, 5))
		expect([]ident.Node{1, 2, 4}, []ident.Node{5})
		w.decide(votersOf(ident.Top, 1, 4, 6))
		expect([]ident.Node{1, 4, 6}, nil)

		stalled.stalled = false
		dead.start() // it still takes itself for a voter
		dead.commit(1)
		w.checkConverged()
	})
}

func TestLeaderWithAnOldEpochUndoesNothing(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		twoSubquorums(w)
		behind := w.nodes[1]
		w.spy(func(_ *simNode, m message) bool { return m.group != rootQuorum || m.to != behind.ID })
		w.decide(votersOf(ident.Top, 1, 2, 4))
		w.run(2 * stepsPerSecond)
		g := w.leader().group()
		g.drive(func() { g.handOver(behind.ID) })
		w.run(5 * stepsPerSecond)
		if s := g.Status(); s.Leader != behind.ID || !slices.Equal(s.Voters, []ident.Node{1, 2, 4}) || len(s.Learners) > 0 {
			t.Errorf("got %+v", s)
		}
	})
}

func TestRemovedNodeStops(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(3, 0)
		n := w.nodes[0] // which leads both groups
		w.decide(func(e Epoch) request { return departure(e, n.ID, true) })
		w.settle()
		if s := n.host.root.Status(); !slices.Equal(s.Voters, []ident.Node{2, 3, 4}) {
			t.Fatalf("the root quorum has not shrunk: %+v", s)
		}
		n.doomed = true
		w.nodes[1].ask(expulsion(n.host.Epoch(), n.ID))
		w.until("the node has stopped", func() bool { return n.host == nil })
		if err := n.open(); !errors.Is(n.ended, ErrNodeRemoved) || !errors.Is(err, ErrNodeRemoved) {
			t.Errorf("it stopped with %v, and opens with %v", n.ended, err)
		}
		w.nodes[1].commit(1)
		w.checkConverged()
	})
}

// mix returns a disk with the log database of one and the state database of another.
func mix(t *testing.T, logFrom, stateFrom *disktest.Mem) *disktest.Mem {
	mixed := disktest.New()
	log, state := openDBs(t, mixed)
	defer closeDBs(log, state)
	for i, to := range []*kv.DB{log, state} {
		log, state := openDBs(t, []*disktest.Mem{logFrom, stateFrom}[i].Clone())
		check(t, []*kv.DB{log, state}[i].Scan(nil, nil, func(k, v []byte) bool {
			check(t, put(to, k, v))
			return true
		}))
		closeDBs(log, state)
	}
	return mixed
}

func TestNodeWithAmnesiaNeverVotes(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 0)
		n := w.nodes[2]
		earlierRun := n.disk.Clone()
		n.crash(n.disk)
		n.start()
		n.commit(1)
		sameRun := n.disk.Clone()
		n.commit(3)
		w.settle()
		n.crash(n.disk)
		now, empty := n.disk, disktest.New()

		for name, disk := range map[string]*disktest.Mem{
			"no log":                   mix(t, empty, now),
			"no state":                 mix(t, now, empty),
			"neither":                  mix(t, empty, empty),
			"an earlier run's log":     mix(t, earlierRun, now),
			"an earlier run's state":   mix(t, now, earlierRun),
			"an older log of that run": mix(t, sameRun, now),
		} {
			if n.disk = disk; !errors.Is(n.open(), errAmnesia) {
				t.Fatalf("a node with %s was not refused", name)
			}
		}

		// Only the others can tell when both were set back together.
		n.disk, n.doomed, n.provoked = earlierRun, true, true
		n.start()
		w.until("the node has stopped", func() bool { return n.host == nil })
		if !errors.Is(n.ended, errAmnesia) {
			t.Errorf("it stopped with %v", n.ended)
		}
	})
}
