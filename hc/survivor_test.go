package hc

import (
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// objects waits until a survivor has refused a recovery, and demands that it
// still has a container.
func (n *simNode) objects(id GroupID) {
	w := n.world
	w.t.Helper()
	n.provoked, n.complaints = true, 0
	w.until("the survivor has met the recovery", func() bool { return n.complaints > 1 || n.in(id) == nil })
	w.run(stepsPerSecond)
	if n.in(id) == nil || !n.in(id).ledger.has(w.t, w.accountOf(id).acked[0]) {
		w.t.Fatalf("node %d erased container %d", n.ID, id)
	}
}

// createWithout makes a container with something in it while a node is down.
func (w *world) createWithout(n *simNode) GroupID {
	n.crash(n.disk)
	up := w.nodes[slices.IndexFunc(w.nodes, func(n *simNode) bool { return n.host != nil })]
	id := up.host.epoch.LastContainer + 1
	for up.host.epoch.LastContainer < id { // other epochs may come first
		w.decide(func(e Epoch) request { return creation(e, Policy{}) })
	}
	w.settle()
	up.in(id).commit(3)
	w.settle()
	return id
}

func TestEdgeKeepsAContainerThatTheRecoveryLacks(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		fiveAndAnEdge(w)
		behind, edge := w.nodes[0], w.nodes[5]
		id := w.createWithout(behind)
		w.lose(w.nodes[1:5]...)
		_, err := behind.recover(Recovery{})
		check(t, err)
		behind.start()
		edge.objects(id)
	})
}

func TestSurvivorThatSleptThroughTwoRecoveriesKeepsItsContainer(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		fiveAndAnEdge(w)
		behind, ahead := w.nodes[0], w.nodes[1]
		id := w.createWithout(behind)
		w.lose(w.nodes[2:]...)
		ahead.crash(ahead.disk)
		behind.start()
		e := behind.host.Epoch()
		for range 2 { // with a container made after each
			s := cluster{epoch: e}
			_, err := s.keepOnly(behind.ID, Recovery{Survivors: []ident.Node{ahead.ID}})
			check(t, err)
			s.epoch.recovery.generation++
			s, _, err = s.after(creation(s.epoch, Policy{}))
			check(t, err)
			e = s.epoch
		}
		if ahead.start(); ahead.host.checkRecovery(e) == nil {
			t.Errorf("it would erase container %d", id)
		}
	})
}

func TestSecondRecoveryReusesNoContainerID(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		fiveAndAnEdge(w)
		behind, ahead := w.nodes[0], w.nodes[1]
		w.lose(w.nodes[4:]...)
		_, err := behind.recover(Recovery{Survivors: []ident.Node{2, 3, 4}})
		check(t, err)
		behind.start()
		w.settle()
		id := w.createWithout(behind)
		w.lose(w.nodes[2:4]...)
		done, err := behind.recover(Recovery{Survivors: []ident.Node{2}})
		if check(t, err); done.After.LastContainer < id {
			t.Errorf("container %d would be made again", id)
		}
		behind.start()
		ahead.objects(id)
	})
}

// The majority fails a container over and is then lost, so the recovery goes on
// from the branch that it had abandoned. An edge has followed the majority.
func TestFollowerOfALostFailoverComesBack(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		id, edge := outpost(w, Policy{}), w.nodes[7]
		w.isolate(w.nodes[4:7]...)
		_, err := w.nodes[0].failOver(id, "b")
		check(t, err)
		edge.in(id).commit(80) // so that its log begins beyond the end of the others'
		w.lose(w.nodes[:4]...)
		clear(w.cut)
		_, err = w.nodes[4].recover(Recovery{Survivors: []ident.Node{6, 7}})
		check(t, err)
		w.nodes[4].start()
		w.keepOrphans = true
		w.until("the edge has come over", func() bool {
			g := edge.host.Group(id)
			return g.node != nil && g.applied.lineage.branch() == 0 && g.settled()
		})
		if edge.host.Group(id).orphans.empty() {
			t.Error("it brought nothing along")
		}
	})
}
