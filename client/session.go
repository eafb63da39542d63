package client

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/sla"
)

// session is what a client has seen, from which follows what it may see next.
type session struct {
	sla sla.SLA

	mu            sync.Mutex
	writes, reads ledger
	found         floor // in each container, how far the session has read its files
	news          news
	lost          time.Time // when it last had to forget a position
}

// news is when a session last read something new in a container, for the two
// containers in which that was latest.
//
// Positions in different containers do not compare, and what a session reads in
// one may follow from somebody's write in another. But that write had committed
// when the answer arrived, so a replica that was up to date since then has it.
type news [2]struct {
	container uint64
	at        time.Time
}

func (n *news) add(container uint64, at time.Time) {
	if n[0].container != container {
		n[1] = n[0]
	}
	n[0].container, n[0].at = container, at
}

func (n news) outside(container uint64) time.Time {
	if n[0].container == container {
		return n[1].at
	}
	return n[0].at
}

func newSession(s sla.SLA) *session { return &session{sla: s, writes: ledger{}, reads: ledger{}} }

func (s *session) wrote(replicas []*api.Replica, paths []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, path := range paths {
		s.writes.add(path, floorOf(replicas))
	}
}

func (s *session) read(path string, replicas []*api.Replica) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reads.add(path, floorOf(replicas))
	for _, m := range floorOf(replicas[max(0, len(replicas)-1):]) {
		if !s.found.reaches(m) {
			s.found = s.found.with(floor{m})
			s.news.add(m.container, m.learned)
		}
	}
}

// forget drops a position that a failover has lost. It stood for earlier ones
// too, which may have survived: being up to date as of now takes their place.
func (s *session) forget(lost *api.Position) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writes.forget(lost)
	s.reads.forget(lost)
	s.lost = time.Now()
}

// need is what a replica must have to meet one guarantee for one read.
type need struct {
	floor floor
	since time.Time // when it must have been up to date, if not zero
	news  news
}

// needs returns what each guarantee of an SLA takes for a read that begins now.
func (s *session) needs(agreement sla.SLA, path string) (map[sla.Consistency]need, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	needs := make(map[sla.Consistency]need, len(agreement))
	for _, sub := range agreement {
		var n need
		switch sub.Consistency {
		case sla.Eventual:
		case sla.ReadMyWrites:
			n = need{floor: s.writes.floor(path), since: s.lost}
		case sla.Monotonic:
			n = need{floor: s.reads.floor(path), since: s.lost}
		case sla.Causal:
			n = need{s.writes.all().with(s.reads.all()), s.lost, s.news}
		default:
			staleness, _ := sub.Consistency.Bound()
			n.since = time.Now().Add(-staleness)
		}
		if len(n.floor) > api.MaxPositions {
			return nil, fmt.Errorf("the session depends on more than %d containers: begin a new one", api.MaxPositions)
		}
		needs[sub.Consistency] = n
	}
	return needs, nil
}

// freshSince returns when the replicas on the way to a file in the container
// home must have been up to date, or zero.
func (n need) freshSince(home uint64) time.Time { return later(n.since, n.news.outside(home)) }

// demand spells the need for a request that is sent now. The node counts the age
// from when that arrives, which can only make it stricter.
func (n need) demand(home uint64) *api.Consistency {
	demand := &api.Consistency{AtLeast: n.floor.positions()}
	if since := n.freshSince(home); !since.IsZero() {
		demand.MaxAgeMicros = new(uint64(time.Since(since).Microseconds()))
	}
	return demand
}

// reachedBy reports whether replicas show, by themselves, that they have every
// position that is needed of their containers.
func (n need) reachedBy(replicas []*api.Replica) bool {
	have := floorOf(replicas)
	return !slices.ContainsFunc(n.floor, func(m mark) bool {
		return !have.reaches(m) && slices.ContainsFunc(replicas, func(r *api.Replica) bool { return containerOf(r) == m.container })
	})
}

// freshIn reports whether replicas that answered a request which was sent at
// some time were recent enough. The node cannot judge that alone: the demand
// was made before the client knew for sure which container has the path.
func (n need) freshIn(replicas []*api.Replica, sent time.Time) bool {
	if len(replicas) == 0 {
		return n.since.IsZero() && n.news == news{}
	}
	since := n.freshSince(containerOf(replicas[len(replicas)-1]))
	return !slices.ContainsFunc(replicas, func(r *api.Replica) bool { return upToDateAt(r, sent).Before(since) })
}

func containerOf(r *api.Replica) uint64 {
	if len(r.GetPositions()) == 0 {
		return 0
	}
	return r.GetPositions()[0].GetContainer()
}

func ageOf(r *api.Replica) time.Duration {
	if r.AgeMicros == nil || r.GetAgeMicros() >= uint64(sla.Forever/time.Microsecond) {
		return sla.Forever
	}
	return time.Duration(r.GetAgeMicros()) * time.Microsecond
}

// upToDateAt returns a time, on the client's clock, before which a replica has
// every commit. The request arrived no sooner than it was sent.
func upToDateAt(r *api.Replica, sent time.Time) time.Time {
	if ageOf(r) == sla.Forever {
		return time.Time{}
	}
	return sent.Add(-ageOf(r))
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
