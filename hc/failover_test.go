package hc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// outpost returns a container whose voters are nodes 5 to 7, at a site of their
// own. Nodes 1 to 4 are a majority of the root without them, and node 8 is their edge.
func outpost(w *world, p Policy) GroupID {
	w.management = Management{DeadAfter: 3 * time.Second, LeaseTerm: time.Second, Manual: !p.AutoFailover}
	w.nodes[0].host.manager = newManager(w.management)
	w.atSites("abbbcccc", 20*time.Millisecond)
	w.grow(6, 1)
	p.Site = "c"
	w.decide(func(e Epoch) request { return creation(e, p) })
	w.settle()
	id := w.nodes[0].host.epoch.LastContainer
	w.nodes[4].in(id).commit(3)
	w.settle()
	return id
}

// isolate leaves some nodes in touch only with each other.
func (w *world) isolate(side ...*simNode) {
	for _, n := range w.nodes {
		if !slices.Contains(side, n) {
			w.sever(n, side...)
		}
	}
}

func (n *simNode) container(id GroupID) Container {
	c, _ := n.host.epoch.Container(id)
	return c
}

func freezing(id GroupID) func(Epoch) request {
	return func(e Epoch) request {
		c, _ := e.Container(id)
		return request{verb: verbFreeze, container: Container{ID: id, Failover: Failover{Generation: c.Failover.Generation}}}
	}
}

// call runs a blocking method of a host, while the world goes on.
func (w *world) call(method func(context.Context) error) (err error) {
	w.t.Helper()
	done := make(chan struct{})
	w.calling = true
	defer func() { w.calling = false }()
	go func() {
		defer close(done)
		err = method(w.t.Context())
	}()
	w.until("a call returns", func() bool {
		w.yield()
		return closed(done)
	})
	return err
}

func (n *simNode) failOver(id GroupID, site string) (f Failover, err error) {
	err = n.world.call(func(ctx context.Context) (err error) {
		f, err = n.host.FailOver(ctx, id, site)
		return err
	})
	return f, err
}

func (w *world) untilPhase(id GroupID, p Phase) {
	w.t.Helper()
	w.until(fmt.Sprint("the failover is in phase ", p), func() bool {
		return slices.ContainsFunc(w.nodes, func(n *simNode) bool {
			return n.host != nil && n.host.root.route.via == n.ID && n.container(id).Failover.Generation > 0 && n.container(id).Failover.Phase == p
		})
	})
}

// reunite heals everything, and demands that the container gets all its commands back.
func (w *world) reunite(id GroupID) {
	w.t.Helper()
	clear(w.cut)
	for _, n := range w.nodes {
		if n.paused, n.fuse = false, 0; n.host == nil {
			n.start()
		}
	}
	w.settle()
	w.until("the container is stable", func() bool { return !w.nodes[0].container(id).Unstable() })
	if w.checkConverged(); w.accountOf(id).missing {
		w.t.Errorf("a loss was reported: %v", w.nodes[0].host.History())
	}
}

func TestFailoverByCommandAndReturn(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		id, operator := outpost(w, Policy{}), w.nodes[0]
		if _, err := operator.failOver(id, ""); !errors.Is(err, ErrWorking) {
			t.Fatalf("a working subquorum: %v", err)
		}
		base := operator.in(id).ledger.index
		w.isolate(w.nodes[4:]...)
		w.nodes[7].in(id).commit(100) // more than a log normally keeps, and with no root

		before := operator.host.epoch.Number
		for _, site := range []string{"nowhere", "c"} {
			if _, err := operator.failOver(id, site); !errors.Is(err, ErrPlacement) {
				t.Errorf("to %q: %v", site, err)
			}
		}
		if _, err := operator.failOver(id+1, ""); !errors.Is(err, ErrNoContainer) || operator.host.epoch.Number != before {
			t.Fatalf("an unknown container: %v, and epoch %d after %d", err, operator.host.epoch.Number, before)
		}

		f, err := operator.failOver(id, "b")
		check(t, err)
		if c := operator.container(id); f.From > 4 || f.Index != base || !slices.Equal(f.Voters, []ident.Node{2, 3, 4}) ||
			!slices.Equal(f.Awaited, []ident.Node{5, 6, 7}) || f.Spare != 1 || !c.Unstable() || c.Policy.Site != "b" {
			t.Fatalf("after entry %d: %+v", base, c)
		}
		operator.in(id).commit(3)
		w.nodes[5].in(id).commit(3)

		// One old voter proves nothing, and a second must also have dropped its orphans.
		clear(w.cut)
		w.isolate(w.nodes[5:]...)
		w.until("one has returned", func() bool { return len(operator.container(id).Failover.Awaited) == 2 })
		w.keepOrphans = true
		clear(w.cut)
		w.nodes[6].crash(w.nodes[6].damage())
		w.run(5 * stepsPerSecond)
		for _, n := range []*simNode{w.nodes[5], w.nodes[7]} {
			n.crash(n.disk.Crash(nil))
			n.start()
			orphans, _, err := n.host.Group(id).Orphans(MaxCommandBytes)
			check(t, err)
			if want := w.accountOf(id).acked[3:103]; len(orphans) < 103 || string(orphans[0]) != want[0] || string(orphans[99]) != want[99] {
				t.Errorf("node %d has %d orphans, or has them out of order", n.ID, len(orphans))
			}
		}
		if !operator.container(id).Unstable() {
			t.Error("the container is stable too soon")
		}
		w.keepOrphans = false
		w.until("the container is stable without its third voter", func() bool { return !operator.container(id).Unstable() })
		w.reunite(id)
	})
}

func TestFailoverNeedsACopy(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		outpost(w, Policy{})
		id := w.nodes[0].host.epoch.LastContainer + 1
		w.spy(func(_ *simNode, m message) bool { return m.group != id || m.kind != kindFeed })
		w.decide(func(e Epoch) request { return creation(e, Policy{Site: "c"}) })
		w.isolate(w.nodes[4:]...)
		if _, err := w.nodes[0].failOver(id, ""); !errors.Is(err, ErrNoCopy) {
			t.Error(err)
		}
	})
}

func TestAutomaticFailoverNeverOverlaps(t *testing.T) {
	for name, strike := range map[string]func(*world){
		"cut off": func(w *world) { w.isolate(w.nodes[4:]...) },
		"stopped": func(w *world) { // and so counting no ticks
			w.isolate(w.nodes[4:]...)
			for _, n := range w.nodes[4:] {
				n.paused = true
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 1, func(t *testing.T, w *world) {
				id := outpost(w, Policy{AutoFailover: true})
				strike(w)
				old := w.nodes[4].in(id)
				w.until("the container has failed over", func() bool {
					if w.now%stepsPerSecond == 0 && !old.node.paused {
						old.write()
						old.read()
					}
					return w.accountOf(id).committed>>placeBits > 0
				})
				w.nodes[0].in(id).commit(1)
				for _, n := range w.nodes[4:] {
					n.paused = false
					n.in(id).write()
					n.in(id).read()
				}
				acked, barriers := len(w.accountOf(id).acked), w.barriers
				if w.run(5 * stepsPerSecond); len(w.accountOf(id).acked) != acked || w.barriers != barriers {
					t.Error("the old generation still serves")
				}
				w.reunite(id)
			})
		})
	}
}

func TestSimulationCatchesABrokenObligation(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		id, caught := outpost(w, Policy{AutoFailover: true}), ""
		w.violation = func(format string, args ...any) { caught = fmt.Sprintf(format, args...) }
		for _, n := range w.nodes[4:] {
			n.host.uptime = func() time.Duration { return 0 }
		}
		w.isolate(w.nodes[4:]...)
		w.untilPhase(id, Running)
		if w.nodes[4].in(id).commit(1); caught == "" {
			t.Error("nothing was noticed")
		}
	})
}

func TestObligationsAreSharedAndOptingInDeposesNobody(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		id, n := outpost(w, Policy{}), w.nodes[6]
		traffic := func() (renewals uint64, messages int) {
			w.run(5 * stepsPerSecond)
			before := n.host.root.reads.asked
			w.spy(func(_ *simNode, m message) bool {
				messages += one(m.group != rootQuorum)
				return true
			})
			w.run(5 * stepsPerSecond)
			w.onSend = nil
			return n.host.root.reads.asked - before, messages
		}
		if renewals, _ := traffic(); renewals != 0 {
			t.Errorf("with no obligations, %d renewals", renewals)
		}
		term, p := n.host.Group(id).vote.term, Policy{Site: "c", AutoFailover: true}
		w.decide(func(e Epoch) request { return revision(e, id, p) })
		w.until("it is armed", func() bool {
			n.in(id).commit(1)
			return n.container(id).Armed
		})
		for range 4 {
			w.decide(func(e Epoch) request { return creation(e, p) })
		}
		if renewals, messages := traffic(); renewals != 5 || messages != 0 || n.host.Group(id).vote.term != term {
			t.Errorf("%d renewals and %d messages of containers in 5 s, and the term went from %d to %d", renewals, messages, term, n.host.Group(id).vote.term)
		}
	})
}

func TestFailoverSurvivesTheLossOfItsChosenNode(t *testing.T) {
	for _, begun := range []bool{false, true} {
		simulate(t, 1, func(t *testing.T, w *world) {
			id, chosen := outpost(w, Policy{}), w.nodes[4]
			w.spy(func(from *simNode, m message) bool { // nobody else outside gets any further
				return m.group != id || m.to > 4 || m.kind != kindFeed && (m.kind != kindRaft || from != chosen)
			})
			chosen.in(id).commit(5)
			w.run(stepsPerSecond)
			w.isolate(w.nodes[5:]...)
			w.nodes[5].in(id).commit(5)
			w.decide(freezing(id))
			w.untilPhase(id, Starting)
			w.until("the chosen node has begun", func() bool { return !begun || chosen.in(id).branch > 0 })
			chosen.crash(chosen.damage())
			w.onSend = nil
			first := w.nodes[0].container(id).Failover
			w.untilPhase(id, Running)
			w.nodes[0].in(id).commit(1)
			if f := w.nodes[0].container(id).Failover; f.Generation != 2 || f.From == chosen.ID || begun && f.Index >= first.Index {
				t.Fatalf("after %+v came %+v", first, f)
			}
			w.reunite(id)
		})
	}
}

func TestFailoverDuringAMoveAndThenAgain(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		id := outpost(w, Policy{})
		w.spy(func(_ *simNode, m message) bool { return m.group != id || m.to > 4 })
		w.decide(moveTo(id, 7))
		w.until("only the far side has the tombstone", func() bool { return w.nodes[6].host.Group(id).generation == 1 })
		w.isolate(w.nodes[4:]...)
		w.onSend = nil
		w.nodes[6].in(id).commit(5)
		f, err := w.nodes[0].failOver(id, "b")
		if check(t, err); f.Generation != 2 || f.Spare != 0 {
			t.Fatalf("two of the old voters would not do: %+v", f)
		}
		w.nodes[0].in(id).commit(5)

		clear(w.cut)
		w.isolate(w.nodes[1:4]...)
		w.nodes[1].in(id).commit(5)
		f, err = w.nodes[0].failOver(id, "")
		if check(t, err); f.Generation != 3 || f.From != 1 && f.From < 5 || !slices.Equal(f.Voters, []ident.Node{5, 6, 7}) {
			t.Fatalf("%+v", f)
		}
		w.reunite(id)
	})
}

// A new voter, a bystander and a returning voter each lose power at every sync.
func TestCrashAtEveryStepOfAFailover(t *testing.T) {
	bubble.Serial(t)
	simulate(t, 1, func(_ *testing.T, w *world) {
		id, homes := outpost(w, Policy{}), [][]*simNode{w.nodes[4:7], w.nodes[1:4]}
		for fuse, crashed := 1, true; crashed; fuse++ {
			old, victims := homes[(fuse+1)%2], []*simNode{w.nodes[0], homes[fuse%2][0], homes[(fuse+1)%2][0]}
			w.isolate(old...)
			old[0].in(id).commit(3)
			generation := w.nodes[0].container(id).Failover.Generation
			w.decide(freezing(id))
			for _, n := range victims {
				n.fuse = fuse
			}
			crashed = false
			w.until("the old voters have returned", func() bool {
				for _, n := range victims {
					if n.host == nil {
						crashed = true
						n.start()
					}
				}
				c := w.nodes[0].container(id)
				if c.Failover.Generation > generation && c.Failover.Phase == Running {
					clear(w.cut)
				}
				return c.Failover.Generation > generation && !c.Unstable()
			})
			for _, n := range victims {
				n.fuse = 0
			}
			w.settle()
			crashed = crashed && fuse < 7 // what follows is ordinary commits
		}
		w.reunite(id)
	})
}

func TestLossIsNeverSilent(t *testing.T) {
	for name, lose := range map[string]func(*world, GroupID){
		"the log overflowed": func(w *world, id GroupID) {
			for range 500 {
				w.nodes[4].host.Group(id).Propose([]byte("filler"))
			}
			w.nodes[4].in(id).commit(1)
			w.run(stepsPerSecond)
			clear(w.cut)
		},
		"declared lost": func(w *world, id GroupID) {
			check(w.t, w.call(func(ctx context.Context) error { return w.nodes[0].host.DeclareLost(ctx, id) }))
		},
		"expelled": func(w *world, _ GroupID) {
			w.decide(moveTo(ident.Top, 1, 2, 3))
			w.nodes[0].commit(1)
			for _, n := range w.nodes[4:7] {
				w.decide(func(e Epoch) request { return departure(e, n.ID, true) })
				w.decide(func(e Epoch) request { return expulsion(e, n.ID) })
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 1, func(t *testing.T, w *world) {
				id := outpost(w, Policy{})
				w.isolate(w.nodes[4:]...)
				_, err := w.nodes[0].failOver(id, "")
				check(t, err)
				lose(w, id)
				w.until("nobody is waited for", func() bool { return !w.nodes[0].container(id).Unstable() })
				if !w.nodes[0].container(id).Failover.Missing {
					t.Error("the epoch does not own up")
				}
			})
		})
	}
}
