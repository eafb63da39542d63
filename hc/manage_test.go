package hc

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// managedBy changes the management of a world that has yet to grow.
func (w *world) managedBy(m Management) {
	w.management, w.nodes[0].host.manager = m, newManager(m)
}

// expectVoters demands that a container's log has these voters on every node that is up.
func (w *world) expectVoters(id GroupID, want ...ident.Node) {
	w.t.Helper()
	for _, n := range w.nodes {
		if n.host == nil {
			continue
		}
		if got := n.host.Group(id).Status().Voters; !slices.Equal(got, want) {
			w.t.Fatalf("node %d: container %d has voters %v, want %v, after %+v", n.ID, id, got, want, n.host.History())
		}
	}
}

func TestTopSpreadsAsSitesJoin(t *testing.T) {
	simulate(t, 1, func(_ *testing.T, w *world) {
		w.atSites("aaabbbccc", 80*time.Millisecond)
		for _, want := range [][]ident.Node{{1, 2, 3}, {1, 2, 4}, {1, 4, 7}} {
			w.grow(3-len(w.nodes)%3, 0)
			w.expectVoters(ident.Top, want...)
			w.nodes[0].commit(2)
		}
		for _, site := range []string{"b", "c"} {
			w.decide(func(e Epoch) request { return revision(e, ident.Top, Policy{Site: site}) })
			w.settle()
		}
		w.expectVoters(ident.Top, 7, 8, 9)
		w.checkConverged()
	})
}

func TestNewLeaderCountsAfreshAndThenReplacesTheDead(t *testing.T) {
	const deadSeconds = 10
	simulate(t, 1, func(t *testing.T, w *world) {
		w.managedBy(Management{DeadAfter: deadSeconds * time.Second})
		w.grow(4, 0)
		first, victim := w.nodes[0], w.nodes[2]
		victim.crash(victim.damage())
		w.run((deadSeconds - 2) * stepsPerSecond)

		leader := w.leaderOf(rootQuorum)
		leader.crash(leader.damage())
		leader.start()
		restartedAt := w.now
		w.until("the spare is named", func() bool { return first.host.epoch.names(4) })
		if seconds := (w.now - restartedAt) / stepsPerSecond; seconds < deadSeconds || seconds > deadSeconds+5 {
			t.Errorf("it took the new leader %d s", seconds)
		}
		w.settle()
		w.expectVoters(ident.Top, 1, 2, 4)
		first.commit(2)

		victim.start()
		w.checkConverged()
		w.expectVoters(ident.Top, 1, 2, 4)
	})
}

func TestJoinerThatNeverAppearsIsWithdrawn(t *testing.T) {
	simulate(t, 1, func(_ *testing.T, w *world) {
		w.managedBy(Management{DeadAfter: 5 * time.Second})
		w.atSites("aabc", 80*time.Millisecond)
		w.grow(2, 0)
		first, absent := w.nodes[0], w.admit(false)
		w.until("the joiner is withdrawn", func() bool { return !first.host.epoch.names(absent.ID) && first.group().Status().Settled })
		w.expectVoters(ident.Top, 1, 2, 3)

		absent.start()
		w.checkConverged()
		w.expectVoters(ident.Top, 1, 3, 4)
	})
}

func TestNodesLeaveUntilOneIsLeft(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(3, 0)
		other, last := w.create(), w.nodes[3]
		w.settle()
		for _, n := range w.nodes[:3] {
			n.in(other).commit(2)
			w.decide(func(e Epoch) request { return departure(e, n.ID, true) })
			if !last.host.countsOn(last.host.Epoch(), n.ID) {
				t.Fatalf("node %d could be expelled while it votes", n.ID)
			}
			w.settle()
			if e := last.host.Epoch(); e.names(n.ID) || last.host.countsOn(e, n.ID) {
				t.Fatalf("settled while node %d votes", n.ID)
			}

			// Its certificate is revoked, so it may never hear of this.
			n.crash(n.disk)
			n.ended = ErrNodeRemoved
			w.decide(func(e Epoch) request { return expulsion(e, n.ID) })
			last.commit(2)
		}
		w.checkConverged()
		w.expectVoters(other, last.ID)
		if _, _, err := last.host.cluster.after(departure(last.host.Epoch(), last.ID, true)); !errors.Is(err, errLastCore) {
			t.Errorf("got %v", err)
		}
	})
}

func TestNotSettledUntilNewNodesHaveTheirShare(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 0)
		for range 3 {
			id := w.create()
			w.settle()
			w.nodes[0].in(id).commit(2)
		}
		w.grow(3, 0)
		for _, s := range survey(w.nodes[0].host.Epoch(), nil).core {
			if s.load != 2 {
				t.Errorf("node %d votes for %d containers, and its share is 2", s.id, s.load)
			}
		}
		w.checkConverged()
	})
}

func TestContainerFollowsItsUsers(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		accesses := map[ident.Node]uint64{}
		w.managedBy(Management{Accesses: func(id ident.Node) map[GroupID]uint64 { return map[GroupID]uint64{ident.Top: accesses[id]} }})
		w.atSites("aaabbb", 80*time.Millisecond)
		w.grow(5, 0)
		first := w.nodes[0]
		w.decide(func(e Epoch) request { return revision(e, ident.Top, Policy{Follow: true}) })

		// use returns after how many seconds the epoch changed, if it did.
		use := func(seconds int, users ...*simNode) int {
			number := first.host.epoch.Number
			for step := range seconds * stepsPerSecond {
				if n := users[w.rng.IntN(len(users))]; w.chance(0.5) {
					if accesses[n.ID]++; w.chance(0.1) {
						n.write()
					}
				}
				if w.step(); first.host.epoch.Number > number {
					return step / stepsPerSecond
				}
			}
			return -1
		}
		if took := use(40, first, w.nodes[4]); took >= 0 {
			t.Fatalf("it moved after %d s of even load", took)
		}
		took := use(15, w.nodes[4], w.nodes[5])
		if t.Logf("it followed after %d s", took); took < 5 {
			t.FailNow()
		}
		w.settle()
		w.expectVoters(ident.Top, 4, 5, 6)
		if took := use(35, first); took < 25 {
			t.Errorf("it went back after %d s", took)
		}
		w.checkConverged()
		w.expectVoters(ident.Top, 1, 2, 3)
	})
}
