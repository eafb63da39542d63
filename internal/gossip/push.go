package gossip

import (
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
)

// maxFanOut bounds the nodes of its site that a node pushes to, and the other
// sites. It takes the nearest, and rounds reach the rest.
const maxFanOut = 32

// push is news for one peer in one container.
type push struct {
	// after has, for each origin with news, the last op that the peer should have already.
	after pool.Vector
	relay bool
}

// pushNews sends this node's ops, as they are synced, to the eventual nodes of
// its own site and to one in each other site, which passes them on.
func (s *Service) pushNews() {
	pushed := map[ident.Container]uint64{}
	for {
		containers, err := s.config.Pools.News(s.life)
		if err != nil {
			return
		}
		s.stir()
		r, eager := s.roster(), s.Settings().Push
		for _, id := range containers {
			after := pool.Vector{s.config.Self: pushed[id]}
			own, found := s.summary(id)
			if !found {
				continue
			}
			pushed[id] = max(pushed[id], own.Vector[s.config.Self])
			if eager {
				neighbours, relays := s.audience(r, id)
				s.enqueue(neighbours, id, push{after: after})
				s.enqueue(relays, id, push{after: after, relay: true})
			}
		}
	}
}

// passOn sends ops that were pushed from afar to the rest of the site.
func (s *Service) passOn(d delivery) {
	after := pool.Vector{}
	for _, e := range slices.Backward(d.ops) {
		after[e.Origin] = e.Op.Seq - 1
	}
	neighbours, _ := s.audience(s.roster(), d.container)
	s.enqueue(neighbours, d.container, push{after: after})
}

// audience returns the eventual nodes of this site that are up and follow a
// container, and one such node of each other site.
func (s *Service) audience(r roster, id ident.Container) (neighbours, relays []candidate) {
	sites := map[string][]candidate{}
	for _, p := range r.up {
		if p.Eventual && !s.lacks(p.ID)(logTopic(id)) {
			sites[p.Site] = append(sites[p.Site], p)
		}
	}
	for _, site := range slices.Sorted(maps.Keys(sites)) {
		if peers := sites[site]; site == r.self.Site {
			neighbours = peers
		} else {
			// Each origin keeps to one relay, so its ops arrive in order.
			relays = append(relays, peers[scramble(uint64(r.self.ID))%uint64(len(peers))])
		}
	}
	return nearest(neighbours), nearest(relays)
}

func nearest(peers []candidate) []candidate {
	slices.SortStableFunc(peers, byDistance)
	return peers[:min(len(peers), maxFanOut)]
}

// enqueue has news sent to peers. One push to each is under way at a time, and
// all that comes up meanwhile makes the next.
func (s *Service) enqueue(peers []candidate, id ident.Container, news push) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, to := range peers {
		p := s.peer(to.ID)
		merged := push{after: maps.Clone(news.after), relay: news.relay}
		maps.Copy(merged.after, p.pushes[id].after) // older news begins earlier
		p.pushes[id] = merged
		if !p.pushing {
			p.pushing = true
			s.tasks.Go(func() { s.drain(to.ID, p) })
		}
	}
}

func (s *Service) drain(to ident.Node, p *peer) {
	for {
		s.mu.Lock()
		pushes := p.pushes
		p.pushes, p.pushing = map[ident.Container]push{}, len(pushes) > 0
		s.mu.Unlock()
		if len(pushes) == 0 {
			return
		}
		t := &talk{Service: s, peer: to}
		for _, id := range slices.Sorted(maps.Keys(pushes)) {
			if e, found := s.suppose(id, pushes[id].after); found {
				t.errands, t.relay = append(t.errands, e), pushes[id].relay
			}
		}
		s.run(t)
	}
}

// suppose returns the errand for news, unless that has all committed. It takes the
// peer to have all else that this node has. If it has not, its reply says so.
func (s *Service) suppose(id ident.Container, after pool.Vector) (e errand, found bool) {
	theirs, _ := s.summary(id)
	for origin, seq := range after {
		if theirs.Vector[origin] <= seq {
			continue
		}
		if theirs.Vector[origin], found = seq, true; seq == 0 {
			delete(theirs.Vector, origin) // for all that has not committed
		}
	}
	return errand{container: id, theirs: theirs, gives: true, guess: true, asks: true}, found
}

// summary returns that of a container's pool, if it is open and can be read.
func (s *Service) summary(id ident.Container) (pool.Summary, bool) {
	p := s.config.Pools.Get(id)
	if p == nil {
		return pool.Summary{}, false
	}
	summary, err := p.Summary(nil)
	return summary, err == nil
}

// run finishes a talk that nothing depends on: rounds mend what it misses.
func (s *Service) run(t *talk) {
	if err := t.finish(); err != nil {
		s.config.Log.Debug("ops were not exchanged", "peer", t.peer, "cause", err)
	}
}
