package gossip

import (
	"maps"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
)

// Status is what a node has learnt since it started.
type Status struct {
	Peers      []PeerStatus // in order of id
	Containers map[ident.Container]Standing
}

// PeerStatus sums up the rounds that this node has begun with a peer.
type PeerStatus struct {
	ID               ident.Node
	Rounds, Failures uint64
	MeanReward       float64
	LastSuccess      time.Time
	LastError        error // nil unless the latest round failed
}

// Standing is how far behind a node is in a container's log.
type Standing struct {
	Applied hc.Position
	// Heard is the highest committed position that it knows of.
	Heard hc.Position
	// UpToDate is the last time as of which it has all that a node with a leader
	// in reach had, be that itself. It is zero if there was none.
	UpToDate time.Time
}

type standing struct {
	Standing
	// Reaching goal makes the node up to date as of goalAt, unless that is zero.
	goal   hc.Position
	goalAt time.Time

	livelyAt time.Time // when its pool was last seen with ops
}

// Status returns what the node has learnt.
func (s *Service) Status() Status {
	progress := s.progress()
	s.mu.Lock()
	defer s.mu.Unlock()
	status := Status{Containers: map[ident.Container]Standing{}}
	for _, p := range progress {
		if p.Group != hc.RootGroup {
			status.Containers[p.Group] = s.standing(p.Group).Standing
		}
	}
	for _, id := range slices.Sorted(maps.Keys(s.peers)) {
		if p, a := s.peers[id], s.chooser.arms[id]; a.rounds > 0 {
			status.Peers = append(status.Peers, PeerStatus{
				ID: id, Rounds: a.rounds, Failures: p.failures, MeanReward: a.mean, LastSuccess: p.lastSuccess, LastError: p.lastError,
			})
		}
	}
	return status
}

// standing returns a container's, which it makes if need be. The caller holds s.mu.
func (s *Service) standing(id ident.Container) *standing {
	if s.standings[id] == nil {
		s.standings[id] = new(standing)
	}
	return s.standings[id]
}

// track notes the progress of the logs. It reports whether one has moved with
// no leader in reach, since only further rounds keep that going.
func (s *Service) track(progress []hc.Progress) (byGossip bool) {
	now := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range progress {
		st := s.standing(p.Group)
		byGossip = byGossip || !p.Connected && p.Applied != st.Applied && st.Applied != hc.Position{}
		st.Applied = p.Applied
		st.hear(p.Known, p.Connected, now)
	}
	return byGossip
}

// peerStands notes how far a peer has got in a container.
func (s *Service) peerStands(h holding, applied hc.Position, has pool.Vector, connected bool) {
	if h.pool != nil && len(has) > 0 {
		h.pool.PeerHas(has)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.standing(h.Group).hear(applied, connected, time.Now())
}

// hear notes a committed position, and whether it is the latest that there is.
func (st *standing) hear(position hc.Position, latest bool, now time.Time) {
	if position.Compare(st.Heard) > 0 {
		st.Heard = position
	}
	// An older goal stays until it is reached, or a log that keeps moving would never be caught.
	if !st.goalAt.IsZero() && st.Applied.Compare(st.goal) >= 0 {
		st.UpToDate, st.goalAt = st.goalAt, time.Time{}
	}
	switch {
	case !latest:
	case st.Applied.Compare(st.Heard) >= 0:
		st.UpToDate = now
	case st.goalAt.IsZero():
		st.goal, st.goalAt = st.Heard, now
	}
}
