package hc

import (
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// Nodes 2 to 4 become the voters, and then hear no more from the root, which drops
// them again. Its leader's replica never sees them vote.
func TestArmingWaitsForVotersThatTheEpochHasDropped(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		id, root, deaf := outpost(w, Policy{}), w.nodes[0], w.nodes[1:4]
		unfed := func(m message) bool { return m.group == id && m.kind == kindFeed && m.to == root.ID }
		w.spy(func(_ *simNode, m message) bool { return !unfed(m) })
		w.decide(votersOf(id, 2, 3, 4))
		w.until("they alone vote", func() bool {
			return !slices.ContainsFunc(deaf, func(n *simNode) bool {
				return !slices.Equal(n.host.Group(id).Status().Voters, []ident.Node{2, 3, 4})
			})
		})
		w.onSend = func(from *simNode, data []byte) bool {
			m, single := decoded(data)
			return single && !unfed(m) && (m.group != rootQuorum || !slices.Contains(deaf, from) && !slices.Contains(deaf, w.nodes[m.to-1]))
		}
		w.decide(votersOf(id, 5, 6, 7))
		w.decide(func(e Epoch) request { return revision(e, id, Policy{Site: "c", AutoFailover: true}) })
		if w.run(5 * stepsPerSecond); root.container(id).Armed {
			t.Error("it is armed, and its voters know nothing of that")
			w.isolate(deaf...)
			w.onSend = nil
			w.decide(freezing(id))
			w.untilPhase(id, Running)
			deaf[0].in(id).commit(1) // beside the new generation
			return
		}
		w.onSend = nil
		w.until("it is armed", func() bool { return root.container(id).Armed })
	})
}
