package hc

import (
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// storm runs clients under all faults, until it is done.
func (r *fsRun) storm(what string, done func() bool) {
	type event struct {
		what   string
		id     GroupID
		number uint64
	}
	seen := map[event]bool{}
	note := func(happened bool, e event) {
		if happened && !seen[e] {
			seen[e] = true
			r.counts[e.what]++
		}
	}
	for deadline := r.now + 300*stepsPerSecond; !done(); r.step() {
		if r.now > deadline {
			r.t.Fatalf("the storm went on and on before %s: %v", what, r.counts)
		}
		for _, n := range r.nodes {
			for id := ident.Top; id <= fsContainers && n.host != nil; id++ {
				if g := n.host.Group(id); g != nil && g.lead == n.ID {
					note(g.generation > 0, event{"moves", id, g.generation})
					note(g.goal.generation > g.generation+1, event{"moves overtaken", id, g.goal.generation})
					note(g.joint(), event{"changes of voters", id, g.mandate.epoch})
				}
			}
		}
	}
}

// step is one of a storm.
func (r *fsRun) step() {
	r.disturb(r.mounts[r.rng.IntN(len(r.mounts))])
	for _, n := range r.mounts {
		for id := ident.Top; id <= fsContainers && n.host != nil; id++ {
			if g := n.host.Group(id); g != nil && g.tombstone != 0 {
				r.harass(n, g)
			}
		}
	}
	r.world.step()
	r.attend()
	for _, c := range r.clients {
		if c.host != nil && !c.calling() && r.chance(0.5) {
			r.call(c)
		}
	}
}

func (r *fsRun) disturb(n *fsNode) {
	if r.chance(0.01) {
		r.lossRate = []float64{0, 0.01, 0.05, 0.15}[r.rng.IntN(4)]
		r.stallRate = []float64{0, 0.3, 0.6}[r.rng.IntN(3)]
	}
	if n.host == nil {
		if r.chance(0.2) {
			r.counts["crashes"]++
			n.restart()
		}
		return
	}
	id := ident.Top + GroupID(r.rng.IntN(fsContainers))
	g := n.host.Group(id)
	switch {
	case n.slowed != nil && r.chance(0.2):
		n.slow(nil)
	case r.chance(0.003):
		n.crash(n.damage())
	case r.chance(0.003) || (n.download != nil || g != nil && g.tombstone != 0) && r.chance(0.05):
		n.fuse = 1 + r.rng.IntN(3)
	case r.chance(0.003):
		r.sever(n.simNode, r.nodes...)
	case r.chance(0.003): // its site
		for _, a := range r.nodes {
			for _, b := range r.nodes {
				if a.Site == n.Site && b.Site != n.Site {
					r.sever(a, b)
				}
			}
		}
	case r.chance(0.015):
		r.cut[[2]ident.Node{n.ID, r.nodes[r.rng.IntN(len(r.nodes))].ID}] = true
	case r.chance(0.02):
		clear(r.cut)
	case r.chance(0.002) || n.stalled && r.chance(0.2):
		n.stalled = !n.stalled
	case g != nil && n.slowed == nil && r.chance(0.005):
		n.slow(g)
	case g != nil && !n.Edge && r.chance(0.03):
		r.reassign(n, id)
	}
}

// reassign gives a container other voters, whether or not it has got its last ones.
func (r *fsRun) reassign(n *fsNode, id GroupID) {
	var voters []ident.Node
	for _, i := range r.rng.Perm(len(r.nodes) - 1) { // all but the edge
		voters = append(voters, r.nodes[i].ID)
	}
	if strangers := slices.DeleteFunc(slices.Clone(voters), n.host.Group(id).votes); len(strangers) > 0 && r.chance(0.6) {
		voters = strangers
	}
	voters = voters[:min(len(voters), []int{1, 3, 3, 3, 3, 5}[r.rng.IntN(6)])]
	slices.Sort(voters)
	change := moveTo
	if r.chance(0.25) {
		change = votersOf
	}
	n.ask(change(id, voters...)(n.host.Epoch()))
}

// harass makes the most of the moment between a tombstone and the next generation.
// Voters that leave are slow to apply it, more commands come, and so does the next move.
func (r *fsRun) harass(n *fsNode, g *Group) {
	leaves := g.votes(n.ID) && !slices.Contains(g.named, n.ID)
	if n.slowed == nil && leaves && g.vote.commit < g.tombstone && r.chance(0.8) {
		n.slow(g)
	}
	if r.chance(0.05) || g.lead == n.ID && r.chance(0.3) {
		n.propose(g.id, meta.Command{Stamp: meta.Stamp{Count: uint64(r.now) << 16}})
	}
	if !n.Edge && r.chance(0.005) {
		r.reassign(n, g.id)
	}
}
