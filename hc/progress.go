package hc

import "cmp"

// RootGroup names the root quorum's log.
const RootGroup = rootQuorum

// Position is a place in a log. A move raises the generation and the index goes
// on; after a failover the index may go back.
type Position struct{ Generation, Index uint64 }

// Compare orders positions by generation, and then by index.
func (p Position) Compare(q Position) int {
	return cmp.Or(cmp.Compare(p.Generation, q.Generation), cmp.Compare(p.Index, q.Index))
}

func later(p, q Position) Position {
	if p.Compare(q) < 0 {
		return q
	}
	return p
}

// Progress is how far this node has got in one log.
type Progress struct {
	Group GroupID

	// Applied and Committed are zero while the node has no state of the group.
	// Applied moves just after the machine's Advance.
	Applied, Committed Position

	// Known is the furthest that any node has been heard to be, since this one started.
	Known Position

	// Connected says that a leader is in reach, so Propose and Barrier have a chance.
	Connected bool
}

// Progress reports on the group without waking it.
func (g *Group) Progress() Progress {
	g.host.mu.Lock()
	defer g.host.mu.Unlock()
	return g.progress()
}

// Progress reports on the root, and then on each container that the node follows.
func (h *Host) Progress() []Progress {
	h.mu.Lock()
	defer h.mu.Unlock()
	all := make([]Progress, len(h.groups))
	for i, g := range h.groups {
		all[i] = g.progress()
	}
	return all
}

func (g *Group) progress() Progress {
	committed := g.committed()
	return Progress{
		Group:     g.id,
		Applied:   Position{g.applied.generation, g.applied.index},
		Committed: committed,
		Known:     later(later(committed, g.rumoured), Position{g.generation, g.known}),
		Connected: g.route.via != 0 && g.host.reaches(g.route.via),
	}
}

// committed is in the next generation as soon as a tombstone has been applied.
func (g *Group) committed() Position { return Position{g.applied.generation, g.vote.commit} }
