package hc

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// The reasons for which a request about a node is refused, besides ErrOvertaken.
var (
	ErrNoNode     = errors.New("there is no such node: see `fluidctl status`")
	ErrNotLeaving = errors.New("the node is not being removed, or its removal was called off: begin with `fluidctl node remove`")
	ErrStillVotes = errors.New("the node still votes: wait until others have taken its place")

	errLastCore = errors.New("this is the last core node, and has the only copy of everything: add another first")
)

// SetLeaving begins to remove a node, or calls that off. The root's leader then
// has it replaced wherever it votes.
func (h *Host) SetLeaving(ctx context.Context, id ident.Node, leaving bool) error {
	return h.revise(ctx, func(e Epoch) (request, error) {
		n, _ := e.Node(id)
		return request{verb: verbSetLeaving, node: Node{ID: id, Leaving: leaving}, revised: n.Revised}, nil
	})
}

// Expel takes a node that is leaving out of the epoch for good. That it is gone
// already is no error. Until every log has let go of it, the answer is
// ErrStillVotes: with its certificate revoked it could not help them do so.
func (h *Host) Expel(ctx context.Context, id ident.Node) error {
	return h.revise(ctx, func(e Epoch) (request, error) {
		n, _ := e.Node(id)
		if n.Leaving && h.countsOn(e, id) {
			return request{}, ErrStillVotes
		}
		return request{verb: verbExpel, node: Node{ID: id}, revised: n.Revised}, nil
	})
}

// countsOn reports whether some log may need a node's vote. A replica that is
// behind both the epoch and its own leader cannot rule that out.
func (h *Host) countsOn(e Epoch, id ident.Node) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.root.member(id) || slices.ContainsFunc(e.Containers, func(c Container) bool {
		g := h.group(c.ID)
		return g == nil || g.member(id) || !g.arrived() && (g.route.via == 0 || g.reads.covered < g.firstRound)
	})
}

func (s *cluster) setLeaving(r request) (bool, error) {
	n, found := s.epoch.Node(r.node.ID)
	switch {
	case !found:
		return false, ErrNoNode
	case n.Leaving == r.node.Leaving:
		return false, nil
	case n.Revised != r.revised:
		return false, ErrOvertaken
	}
	reason := "%q is staying after all"
	if r.node.Leaving {
		reason = "%q is leaving"
		if err := r.survey(s.epoch).canSpare(n); err != nil {
			return false, err
		}
	}
	s.epoch = s.epoch.next(fmt.Sprintf(reason, n.Name))
	n.Leaving, n.Revised = r.node.Leaving, s.epoch.Number
	s.epoch.Nodes[s.epoch.place(n.ID)] = n
	return true, nil
}

// canSpare explains why the cluster cannot do without a node, if it cannot.
func (l *layout) canSpare(n Node) error {
	rest := l.eligible(Placement{}).without(l.seats[n.ID])
	switch {
	case n.Edge:
		return nil
	case len(rest) == 0:
		return errLastCore
	case !rest.quorate():
		return fmt.Errorf("only %d of the other %d core nodes are up, which is no majority: start those that are down, or remove them first", rest.atLeast(up), len(rest))
	}
	for _, q := range l.Subquorums {
		if p := q.Placement; p.Inside && p.Site == n.Site && rest.at(n.Site) == 0 {
			return fmt.Errorf("this is the last core node at %q, where container %d is kept: move that first, with `fluidctl container move`", n.Site, l.owned[q.ID][0])
		}
	}
	return l.canKeep(rest, n.Site)
}

func (s *cluster) expel(r request) (bool, error) {
	n, found := s.epoch.Node(r.node.ID)
	switch {
	case s.epoch.Expelled(r.node.ID):
		return false, nil
	case !found:
		return false, ErrNoNode
	case !n.Leaving:
		return false, ErrNotLeaving
	case n.Revised != r.revised:
		return false, ErrOvertaken
	case s.epoch.names(n.ID):
		return false, ErrStillVotes
	}
	s.epoch = s.epoch.next(fmt.Sprintf("%q was removed", n.Name))
	s.epoch.Nodes = slices.DeleteFunc(s.epoch.Nodes, func(o Node) bool { return o.ID == n.ID })
	for i := range s.epoch.Containers {
		s.epoch.Containers[i].Failover.strike([]ident.Node{n.ID}, nil)
	}
	return true, nil
}
