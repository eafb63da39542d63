package hc

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// recover stops a node and runs Recover on its disk.
func (n *simNode) recover(r Recovery) (Recovered, error) {
	n.crash(n.disk)
	log, state := openDBs(n.world.t, n.disk)
	defer closeDBs(log, state)
	r.Now = time.Now()
	return Recover(log, state, n.ID, r)
}

// lose takes nodes away for good.
func (w *world) lose(nodes ...*simNode) {
	for _, n := range nodes {
		n.crash(n.disk)
		n.doomed, n.ended = true, ErrNodeRemoved
	}
}

// fiveAndAnEdge has the top container on nodes 3 to 5, and returns another on 1 to 3.
func fiveAndAnEdge(w *world) GroupID {
	w.management.LeaseTerm = time.Second
	w.manageByHand()
	w.grow(4, 1)
	id := w.create()
	w.decide(moveTo(id, 1, 2, 3))
	w.decide(moveTo(ident.Top, 3, 4, 5))
	w.settle()
	w.nodes[0].commit(3)
	w.nodes[0].in(id).commit(3)
	w.settle()
	return id
}

func TestRecoverFromALostMajority(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		kept := fiveAndAnEdge(w)
		first, second, edge := w.nodes[0], w.nodes[1], w.nodes[5]
		index := first.ledger.index

		// The others get further than the node that recovers: in the root, and the edge most of all.
		first.crash(first.damage())
		w.decide(moveTo(ident.Top, 2, 3, 4, 5))
		w.decide(moveTo(ident.Top, 3, 4, 5))
		second.commit(5)
		second.crash(second.damage())
		edge.commit(5)
		w.lose(w.nodes[2:5]...)

		for _, bad := range []struct {
			n *simNode
			r Recovery
		}{{edge, Recovery{}}, {first, Recovery{Survivors: []ident.Node{9}}}} {
			if _, err := bad.n.recover(bad.r); err == nil {
				t.Errorf("node %d recovered with %+v", bad.n.ID, bad.r)
			}
		}
		r := Recovery{Survivors: []ident.Node{2}, DryRun: true}
		dry, err := first.recover(r)
		check(t, err)
		r.DryRun = false
		done, err := first.recover(r)
		check(t, err)
		if !reflect.DeepEqual(dry, done) {
			t.Errorf("the dry run said %+v, and then came %+v", dry, done)
		}
		top, other := done.Containers[0], done.Containers[1]
		if len(done.Expelled) != 3 || !top.FailsOver || top.Voted || top.Index > index || top.Index == 0 || other.FailsOver || !other.Voted ||
			done.After.LastNode <= 6 || done.After.LastContainer <= kept {
			t.Errorf("%+v", done)
		}

		for _, n := range []*simNode{first, second, edge} {
			n.start()
		}
		w.settle()
		w.until("the failover is over", func() bool { return !first.container(ident.Top).Unstable() })
		if f := first.container(ident.Top).Failover; !f.Missing || f.From != 2 || w.accountOf(ident.Top).orphaned == 0 {
			t.Errorf("%+v, and %d orphans", f, w.accountOf(ident.Top).orphaned)
		}
		for _, command := range w.acked {
			if !first.ledger.has(t, command) {
				t.Errorf("%q is lost, though a survivor had it", command)
			}
		}

		// A lost node comes back, and finds out.
		terms := func() [3]uint64 {
			return [3]uint64{first.host.root.vote.term, first.group().vote.term, first.host.Group(kept).vote.term}
		}
		before, ghost := terms(), w.nodes[2]
		ghost.ended = nil
		ghost.start()
		w.until("the lost node has stopped", func() bool {
			w.leaderOf(kept).in(kept).commit(1)
			return ghost.host == nil
		})
		if !errors.Is(ghost.ended, ErrNodeRemoved) || terms() != before {
			t.Errorf("it ended with %v, and the terms went from %v to %v", ghost.ended, before, terms())
		}
		w.checkConverged()
	})
}

func TestLostMajorityThatReturnsDisturbsNobody(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		kept, n := fiveAndAnEdge(w), w.nodes[0]
		w.isolate(n)
		_, err := n.recover(Recovery{DropEdges: true})
		check(t, err)
		n.start()
		w.nodes[1].commit(20)
		n.commit(1)
		n.in(kept).commit(1)
		term := n.group().vote.term
		for _, o := range w.nodes[1:] {
			o.doomed = true
		}
		clear(w.cut)
		w.run(10 * stepsPerSecond)
		if n.commit(1); len(n.host.epoch.Nodes) != 1 || n.group().vote.term != term || n.ledger.has(t, w.acked[10]) {
			t.Errorf("%+v", n.host.epoch)
		}
	})
}

func TestSurvivorKeepsAContainerThatTheRecoveryLacks(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		fiveAndAnEdge(w)
		behind, ahead := w.nodes[0], w.nodes[1]
		behind.crash(behind.disk)
		id := w.create()
		w.settle()
		ahead.in(id).commit(3)
		w.lose(w.nodes[2:]...)
		for range 2 {
			_, err := behind.recover(Recovery{Survivors: []ident.Node{2}})
			check(t, err)
		}
		behind.start()
		ahead.provoked = true
		w.until("the survivor objects", func() bool { return ahead.complaints > 0 })

		_, err := ahead.recover(Recovery{})
		check(t, err)
		behind.doomed = true
		ahead.start()
		if ahead.in(id).commit(1); !ahead.in(id).ledger.has(t, w.accountOf(id).acked[0]) {
			t.Error("the container was lost")
		}
	})
}

func TestRecoverIsAtomicAndRepeatable(t *testing.T) {
	for fuse, crashed := 1, true; crashed; fuse++ {
		simulate(t, uint64(fuse), func(t *testing.T, w *world) {
			w.management.LeaseTerm = time.Second
			w.grow(2, 0)
			n := w.nodes[0]
			n.commit(3)
			w.lose(w.nodes[1:]...)
			n.crash(n.damage())
			log, state := openDBs(t, n.disk)
			left, syncs := n.disk, 0
			n.disk.OnSync(func() {
				if syncs++; syncs == fuse {
					left = n.disk.Crash(rand.New(rand.NewPCG(uint64(fuse), 0)))
				}
			})
			_, err := Recover(log, state, n.ID, Recovery{})
			check(t, err)
			n.disk.OnSync(func() {})
			closeDBs(log, state)
			crashed, n.disk = syncs >= fuse, left

			_, err = n.recover(Recovery{})
			check(t, err)
			n.start()
			n.commit(1)
			w.checkConverged()
			if i := slices.IndexFunc(w.acked, func(c string) bool { return !n.ledger.has(t, c) }); i >= 0 {
				t.Errorf("command %d is lost", i)
			}
		})
	}
}

func TestRecoverAContainerOfWhichNoCopySurvives(t *testing.T) {
	simulate(t, 1, func(_ *testing.T, w *world) {
		outpost(w, Policy{})
		n := w.nodes[0]
		id := n.host.epoch.LastContainer + 1
		w.spy(func(_ *simNode, m message) bool { return m.group != id || m.kind != kindFeed })
		w.decide(func(e Epoch) request { return creation(e, Policy{Site: "c"}) })
		w.lose(w.nodes[1:]...)
		done, err := n.recover(Recovery{DropEdges: true})
		if check(t, err); done.Containers[2] != (RecoveredContainer{ID: id, FailsOver: true}) {
			t.Errorf("%+v", done.Containers)
		}
		n.start()
		n.in(id).commit(1)
		w.checkConverged()
	})
}

// Whatever a storm has left under way, any survivors make a cluster again.
func TestRecoverAfterAStorm(t *testing.T) {
	bubble.Serial(t)
	for seed := range *seeds / 2 {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulate(t, seed+1<<20, func(t *testing.T, w *world) {
				besiege(w, 20)
				order := w.rng.Perm(7)
				survivors := order[:1+w.rng.IntN(3)]
				r, from, newest := Recovery{DryRun: true}, w.nodes[0], uint64(0)
				for _, i := range order {
					if n := w.nodes[i]; slices.Contains(survivors, i) {
						dry, err := n.recover(r)
						if check(t, err); dry.Before.Number > newest {
							from, newest = n, dry.Before.Number
						}
						r.Survivors = append(r.Survivors, n.ID)
					} else {
						w.lose(n)
					}
				}
				r.DryRun = false
				_, err := from.recover(r)
				check(t, err)
				for _, a := range w.accounts { // a lost majority takes commands with it
					a.missing = true
				}
				relieve(w)
			})
		})
	}
}
