package hc

import (
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

func (w *world) untilAllSleep() {
	w.t.Helper()
	w.until("all containers sleep", func() bool {
		return !slices.ContainsFunc(w.nodes, func(n *simNode) bool {
			return n.host != nil && slices.ContainsFunc(n.host.groups[1:], func(g *Group) bool { return !g.asleep })
		})
	})
}

func TestIdleContainersSendNothing(t *testing.T) {
	containers, seconds := scaled(30, 200), 20
	simulate(t, 1, func(t *testing.T, w *world) {
		w.manageByHand()
		w.grow(3, 1)
		for e := w.nodes[0].host.Epoch(); e.LastContainer < GroupID(containers); e.LastContainer++ {
			w.nodes[0].ask(creation(e, Policy{}))
		}
		w.until("all are created", func() bool { return len(w.nodes[4].users) == containers })
		w.settle()
		w.untilAllSleep()
		w.run(5 * stepsPerSecond) // in which a source may wake its followers once more
		w.untilAllSleep()

		var sent, pulses int
		w.spy(func(_ *simNode, m message) bool {
			sent += one(m.group != rootQuorum && m.group != 7)
			pulses += one(m.kind == kindPulse || m.kind == kindStamp)
			return true
		})
		w.nodes[4].in(7).commit(1) // which concerns no other
		w.run(seconds * stepsPerSecond)
		t.Logf("in %d s, %d messages for idle containers and %d pulses and stamps", seconds, sent, pulses)
		if nodes := len(w.nodes); sent > 0 || pulses > 2*seconds*nodes*(nodes-1) {
			t.Error("that is too many")
		}
	})
}

// No user touches the container after the trouble, except for a write at one node.
func TestSleepingContainerMendsItself(t *testing.T) {
	restart := func(n *simNode) {
		n.crash(n.damage())
		n.start()
	}
	for name, trouble := range map[string]func(w *world){
		"its leader dies":     func(w *world) { w.nodes[0].crash(w.nodes[0].damage()) },
		"its leader restarts": func(w *world) { restart(w.nodes[0]) },
		"a source dies":       func(w *world) { w.nodes[3].crash(w.nodes[3].damage()) },
		"a source restarts":   func(w *world) { restart(w.nodes[3]) },
		"a source is muted":   func(w *world) { w.cut[[2]ident.Node{4, 5}] = true },
		"a feed is lost": func(w *world) {
			w.spy(func(_ *simNode, m message) bool { return m.to != 5 })
			w.nodes[1].commit(1)
			w.run(4)
			w.onSend = nil
		},
		"a voter misses a write": func(w *world) {
			w.sever(w.nodes[2], w.nodes...)
			w.nodes[1].commit(1)
			w.run(10 * stepsPerSecond)
			clear(w.cut)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 1, func(t *testing.T, w *world) {
				w.manageByHand()
				w.grow(3, 1)
				w.untilAllSleep()
				trouble(w)
				w.run(10 * stepsPerSecond)
				if leader := w.nodes[w.nodes[1].group().Status().Leader-1]; leader.host == nil || leader.group().route.via != leader.ID {
					t.Fatalf("node %d is taken for the leader", leader.ID)
				}
				w.settle()
				w.nodes[1].commit(1)
				w.settle()
				clear(w.cut)
				w.untilAllSleep()
			})
		})
	}
}

func TestRestartedVoterLeavesASleepingLeaderInPlace(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 0)
		w.untilAllSleep()
		route, n := w.leader().group().route, w.nodes[2]
		n.crash(n.damage())
		n.start()
		if w.run(stepsPerSecond * 3 / 4); n.group().route != route {
			t.Errorf("the route went from %+v to %+v", route, n.group().route)
		}
	})
}

func TestOneSetOfTimeoutsServesSlowLinks(t *testing.T) {
	for _, rtt := range []time.Duration{time.Millisecond, 300 * time.Millisecond, 600 * time.Millisecond, 1500 * time.Millisecond} {
		t.Run(rtt.String(), func(t *testing.T) {
			simulate(t, 1, func(t *testing.T, w *world) {
				w.manageByHand()
				w.atSites("abcde", rtt)
				w.grow(3, 1)
				w.run(5 * stepsPerSecond)

				terms := func() [2]uint64 { return [2]uint64{w.nodes[1].host.root.vote.term, w.nodes[1].group().vote.term} }
				before, sources := terms(), w.nodes[4].group().source.round
				for range 5 {
					w.nodes[0].commit(1)
					w.nodes[4].read()
					w.settle()
				}
				if terms() != before || w.nodes[4].group().source.round != sources {
					t.Errorf("a healthy cluster went from terms %v to %v, or changed a source", before, terms())
				}

				leader, start := w.leader(), w.now
				leader.crash(leader.damage())
				w.nodes[4].commit(1)
				took := time.Duration(w.now-start) * tickInterval / stepsPerTick
				// Whether a vote splits is luck. An election takes two timeouts at most.
				elections := w.nodes[4].group().applied.term - before[1]
				t.Logf("a write took %v and %d elections after the leader died", took, elections)
				if elections > 4 || took > time.Second+4*rtt+time.Duration(elections)*(2*time.Second+12*rtt) {
					t.Error("that is too long")
				}
			})
		})
	}
}
