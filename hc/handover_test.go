package hc

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// writeSlowly has nodes write a command each, every quarter of a second.
func (w *world) writeSlowly(commands int, writers ...*simNode) {
	for range commands {
		for _, n := range writers {
			n.write()
		}
		w.run(stepsPerSecond / 4)
	}
}

func TestLeadFollowsTheWriters(t *testing.T) {
	// The first three nodes vote, and the edge's way leads through 4 and 3.
	for _, c := range []struct {
		name    string
		spacing time.Duration
		writers []int
		leader  int
	}{
		{"a voter", 40 * time.Millisecond, []int{2}, 2},
		{"an edge", 40 * time.Millisecond, []int{5}, 3},
		{"the leader and a voter", 40 * time.Millisecond, []int{1, 3}, 1},
		{"two voters", 40 * time.Millisecond, []int{2, 3}, 1},
		{"a voter nearby", nearRTT / 4, []int{3}, 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			simulate(t, 1, func(t *testing.T, w *world) {
				w.grow(3, 1)
				w.until("the followers have found the nearest nodes", func() bool {
					return w.nodes[3].group().route.via == 3 && w.nodes[4].group().route.via == 4
				})
				w.spacing = c.spacing
				var writers []*simNode
				for _, id := range c.writers {
					writers = append(writers, w.nodes[id-1])
				}
				w.writeSlowly(7, writers...)
				route := w.nodes[0].group().route
				if int(route.leader) != c.leader {
					t.Fatalf("node %d leads, want %d", route.leader, c.leader)
				}
				w.writeSlowly(20, writers...)
				if got := w.nodes[0].group().route; got != route {
					t.Errorf("the route went on from %+v to %+v", route, got)
				}
				w.settle()
			})
		})
	}
}

func TestLeadIsNotOfferedToAVoterThatIsBehind(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 0)
		leader, slow := w.nodes[0], w.nodes[2]
		slow.stalled = true
		leader.commit(1)
		w.run(2 * stepsPerSecond)
		for range 20 {
			if w.writeSlowly(1, slow); leader.host.handingOver() {
				t.Fatal("the lead was offered")
			}
		}
	})
}

// Without ticks, the simulation's users resend only when LeaderChanged says so.
func TestHandoverLosesNoProposalSilently(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(3, 1)
		w.frozen = true
		for _, to := range []*simNode{w.nodes[2], w.nodes[1], w.nodes[0]} {
			g := w.leader().group()
			g.drive(func() { g.handOver(to.ID) })
			for range 12 {
				for _, n := range w.nodes {
					n.write()
					n.read()
				}
				w.step()
			}
			if w.settle(); w.leader() != to {
				t.Fatalf("node %d leads, want %d", w.leader().ID, to.ID)
			}
		}
	})
}

func TestFailedHandoverDropsNoProposal(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(3, 1)
		w.run(2 * stepsPerSecond)
		g, unwilling := w.leader().group(), w.nodes[1]
		unwilling.host.resign()
		route := g.route
		g.drive(func() { g.handOver(unwilling.ID) })
		for _, n := range w.nodes {
			n.group().Propose(fmt.Append(nil, "sent once by ", n.ID))
		}
		w.until("the leader gives up", func() bool { return !g.handover.underWay })
		w.run(stepsPerSecond)
		for _, n := range w.nodes {
			if !n.ledger.has(t, fmt.Sprint("sent once by ", n.ID)) {
				t.Errorf("the proposal of node %d was lost", n.ID)
			}
		}
		if g.route != route {
			t.Errorf("the route went from %+v to %+v", route, g.route)
		}
	})
}

func TestStoppedLeaderLeavesNoElectionToWaitFor(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 0)
		w.frozen = true
		first, second := w.nodes[0], w.nodes[1]
		second.write()
		first.write()
		first.host.resign()
		w.until("all is handed over", func() bool { return !first.host.handingOver() })
		first.crash(first.disk)
		second.commit(1)
		w.settle()

		// The last two have no quorum without each other, so nothing is worth waiting for.
		for _, n := range w.nodes[1:] {
			if n.host.resign(); n.host.handingOver() {
				t.Errorf("node %d hands over", n.ID)
			}
		}
	})
}

func TestVoterPassesABarrierInOneRoundTrip(t *testing.T) {
	for _, others := range []int{1, 2} {
		simulate(t, 1, func(t *testing.T, w *world) {
			w.grow(others, 0)
			w.frozen = true
			w.nodes[0].commit(1)
			w.settle()
			n := w.nodes[others]
			n.read()
			if w.run(2); len(n.waits) > 0 {
				t.Errorf("in a group of %d, a barrier took more than a message each way", others+1)
			}
		})
	}
}

func TestDeposedLeaderAnswersNoBarrier(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(3, 0)
		w.frozen = true
		old, heir, voter, follower := w.nodes[0], w.nodes[1], w.nodes[2], w.nodes[3]
		term := old.group().vote.term
		old.group().drive(func() { old.group().handOver(heir.ID) })
		w.step()
		w.sever(old, w.nodes...)
		heir.commit(1)

		for _, c := range []struct {
			asker *simNode
			term  uint64
		}{{voter, voter.group().vote.term}, {follower, term}} {
			w.packets = nil
			m := message{kind: kindRead, to: old.ID, group: ident.Top, round: 1, term: c.term}
			endpoint{old.host}.Deliver(Sender{ID: c.asker.ID}, m.encode())
			if slices.ContainsFunc(w.packets, func(p packet) bool {
				m, err := endpoint{p.to.host}.vet(Sender{ID: old.ID}, p.data)
				return err == nil && m.kind == kindReadIndex
			}) {
				t.Errorf("node %d was answered", c.asker.ID)
			}
		}
	})
}
