package client

import (
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/sla"
)

// maxContainers is how many a monitor knows of before it starts afresh.
const maxContainers = 4096

// monitor keeps each node's latencies and high timestamps. It only guides the
// choice of a node: no guarantee rests on it.
type monitor struct {
	nodes []*node

	mu         sync.Mutex
	containers map[string]uint64 // by the directory at which they start
	local      map[*node]*gauge  // reads from the replicas as they are
	replicas   map[replicaKey]*replica
}

type replicaKey struct {
	node      *node
	container uint64
}

// replica is what is known of one container at one node.
type replica struct {
	high     floor
	upToDate time.Time
	ages     sla.Window // how far behind it has been found
	primary  bool
	strong   gauge // reads that catch up first, which depends on where the leader is
}

// gauge is the latency of one route.
type gauge struct {
	sla.Window
	probing bool
}

// route is one way to read.
type route struct {
	node   *node
	strong bool
}

func newMonitor(nodes []*node) *monitor {
	m := &monitor{nodes: nodes, containers: map[string]uint64{}, local: map[*node]*gauge{}, replicas: map[replicaKey]*replica{}}
	for _, n := range nodes {
		m.local[n] = new(gauge)
	}
	return m
}

// way returns the containers that seem to be on the way to a path, its own first.
func (m *monitor) way(path string) (containers []uint64) {
	for dir := range upwards(path) {
		if container, ok := m.containers[dir]; ok || dir == "/" && len(containers) == 0 {
			containers = append(containers, container)
		}
	}
	return containers
}

func (m *monitor) replica(n *node, container uint64) *replica {
	r := m.replicas[replicaKey{n, container}]
	if r == nil {
		r = new(replica)
		m.replicas[replicaKey{n, container}] = r
	}
	return r
}

func (m *monitor) gauge(r route, home uint64) *gauge {
	if r.strong {
		return &m.replica(r.node, home).strong
	}
	return m.local[r.node]
}

// routes lists the ways to read under an SLA.
func (m *monitor) routes(agreement sla.SLA) (routes []route) {
	var local, strong bool
	for _, sub := range agreement {
		local, strong = local || sub.Consistency != sla.Strong, strong || sub.Consistency != sla.Eventual
	}
	for _, n := range m.nodes {
		if local {
			routes = append(routes, route{n, false})
		}
		if strong {
			routes = append(routes, route{n, true})
		}
	}
	return routes
}

// choose picks among routes, and says which container seems to have the path.
func (m *monitor) choose(agreement sla.SLA, needs map[sla.Consistency]need, path string, routes []route, spent time.Duration) (choice sla.Choice, home uint64, ok bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	way := m.way(path)
	prospects := make([]sla.Route, len(routes))
	for i, r := range routes {
		prospects[i].Latency = &m.gauge(r, way[0]).Window
		if !r.strong {
			prospects[i].Holds = func(c sla.Consistency) float64 { return m.chance(r.node, way, needs[c]) }
		}
	}
	choice, ok = agreement.Choose(prospects, spent)
	return choice, way[0], ok
}

// chance estimates whether a node meets a need. Where its high timestamp falls
// short it may have caught up since, as often as it has lately lagged so little.
// A replica is found, on average, half as far behind as it gets.
func (m *monitor) chance(n *node, way []uint64, need need) float64 {
	chance := 1.0
	for _, container := range way {
		r, since := m.replica(n, container), need.freshSince(way[0])
		for _, mark := range need.floor {
			if mark.container == container && !r.high.reaches(mark) {
				since = later(since, mark.learned)
			}
		}
		if r.upToDate.Before(since) {
			chance = min(chance, r.ages.Within(time.Since(since)/2))
		}
	}
	return chance
}

// observe records the answer to a read or a probe, or that none came.
func (m *monitor) observe(r route, path string, sent time.Time, replicas []*api.Replica, answered bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now, took := time.Now(), sla.Forever
	if answered {
		took = now.Sub(sent)
	}
	m.learn(r.node, path, replicas)
	for _, seen := range replicas {
		known := m.replica(r.node, containerOf(seen))
		if known.upToDate = upToDateAt(seen, sent); !r.strong {
			known.ages.Add(now, ageOf(seen))
		}
	}
	m.gauge(r, m.way(path)[0]).Add(now, took)
}

// wrote records the answer to a write. A node that failed is not the one to try first.
func (m *monitor) wrote(n *node, path string, replicas []*api.Replica, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.learn(n, path, replicas)
	if retryable(err) {
		m.replica(n, m.way(path)[0]).primary = false
	}
}

func (m *monitor) learn(n *node, path string, replicas []*api.Replica) {
	if len(replicas) == 0 {
		return
	}
	if len(m.containers) > maxContainers || len(m.replicas) > maxContainers*len(m.nodes) {
		clear(m.containers)
		clear(m.replicas)
	}
	for dir := range upwards(path) {
		delete(m.containers, dir)
	}
	for i, seen := range replicas {
		m.containers[seen.GetPath()] = containerOf(seen)
		known := m.replica(n, containerOf(seen))
		known.high, known.primary = floorOf(replicas[i:i+1]), seen.GetPrimary()
	}
}

// primary returns the node at which a write to a path commits soonest, if one is known.
func (m *monitor) primary(path string, otherwise int) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	home := m.way(path)[0]
	for i, n := range m.nodes {
		if m.replica(n, home).primary {
			return i
		}
	}
	return otherwise
}
