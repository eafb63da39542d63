package hc

import (
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// Nodes 3 and 4 hear nothing from the root, and so nothing of the opt-in, but
// they hear the container's leader, which makes them its voters.
func TestVoterThatMissedTheOptInKeepsTheObligation(t *testing.T) {
	for name, change := range map[string]func(GroupID, ...ident.Node) func(Epoch) request{"new voters": votersOf, "a move": moveTo} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 1, func(t *testing.T, w *world) {
				id, deaf := outpost(w, Policy{}), w.nodes[2:4]
				w.onSend = func(from *simNode, data []byte) bool {
					m, single := decoded(data)
					return single && (m.group != rootQuorum || !slices.Contains(deaf, from) && m.to != 3 && m.to != 4)
				}
				w.decide(func(e Epoch) request { return revision(e, id, Policy{Site: "c", AutoFailover: true}) })
				w.until("it is armed", func() bool { return w.nodes[0].container(id).Armed })
				w.decide(change(id, 3, 4, 5))
				w.until("they vote", func() bool {
					return slices.Equal(deaf[0].host.Group(id).Status().Voters, []ident.Node{3, 4, 5}) &&
						slices.Equal(deaf[1].host.Group(id).Status().Voters, []ident.Node{3, 4, 5})
				})
				deaf[0].crash(deaf[0].disk)
				deaf[0].start()
				if deaf[0].container(id).Policy.AutoFailover {
					t.Fatal("it has heard")
				}

				w.isolate(deaf...)
				w.onSend = nil
				w.decide(freezing(id))
				w.untilPhase(id, Running)
				acked, barriers := len(w.accountOf(id).acked), w.barriers
				deaf[0].in(id).write()
				deaf[1].in(id).read()
				if w.run(5 * stepsPerSecond); len(w.accountOf(id).acked) != acked || len(deaf[1].in(id).waits) == 0 {
					t.Errorf("the old generation still serves: %d writes and %d reads", len(w.accountOf(id).acked)-acked, w.barriers-barriers)
				}
				w.reunite(id)
			})
		})
	}
}
