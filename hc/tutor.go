package hc

import "github.com/fluidfs/fluidfs/internal/ident"

// tutor is a node from which a follower catches up while it has no way to a
// leader. It is kept apart from the source, so that the search for a way goes on.
//
// It gives committed entries and snapshots, and never a route: an edge may be
// one, and no read is to rest on an edge's word.
type tutor struct {
	subscription
	goal Position // what it said that it has
}

// Ahead tells the host how far a peer has applied a group's log. If that is news
// and no leader is in reach, a node that is not a member of the group catches up
// from the peer. A core node takes nothing from an edge.
//
// It does not wait, and one attempt is all that it causes.
func (h *Host) Ahead(peer ident.Node, id GroupID, applied Position) {
	h.mu.Lock()
	defer h.mu.Unlock()
	g := h.group(id)
	if g == nil || peer == h.self || !validNode(peer) || h.epoch.Expelled(peer) || applied.Compare(g.committed()) <= 0 {
		return
	}
	g.rumoured = later(g.rumoured, applied)
	if n, found := h.epoch.Node(peer); g.member(h.self) || !h.edge && (!found || n.Edge) {
		return
	}
	g.drive(func() { g.learnFrom(peer, applied) })
}

func (g *Group) learnFrom(peer ident.Node, goal Position) {
	g.wake() // in case it sleeps through a feed that was lost
	switch t := &g.tutor; {
	case t.node == peer:
		t.goal = later(t.goal, goal)
	case t.node == 0 && peer != g.source.node && g.needsTutor(goal):
		*t = tutor{subscription{node: peer, round: g.nextRound()}, goal}
		g.renew(&t.subscription, true)
	}
}

func (g *Group) needsTutor(goal Position) bool {
	f := &g.spec.Failover
	return goal.Compare(g.committed()) > 0 && g.source.route.via == 0 && !g.member(g.host.self) &&
		goal.Generation >= f.Generation && (!g.fenced() || f.Phase != Frozen)
}

// keepTutor lets go of one that is no longer needed, or of no use.
func (g *Group) keepTutor() {
	if t := &g.tutor; t.node != 0 && (t.useless || t.idleBeats > patienceBeats || !g.needsTutor(t.goal)) {
		g.cancel(&t.subscription)
	}
}

func (g *Group) tickTutor() {
	if t := &g.tutor; t.node != 0 {
		t.idleBeats++
		g.renew(&t.subscription, true)
	}
}

// receiveLesson takes a feed from the tutor.
func (g *Group) receiveLesson(m *message) {
	s := &g.tutor.subscription
	if g.foreign(m) {
		if !g.leaveBranch(s, m) {
			s.useless = true
		}
		return
	}
	g.known = max(g.known, m.commit)
	if g.isNews(m) || g.applied.index < g.vote.commit {
		s.idleBeats = 0
	}
	g.takeNews(s, m)
}
