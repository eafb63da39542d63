package gossip

import (
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// After briskRounds in which nothing moved, each pause is twice the last, up
	// to that of an idle node.
	briskRounds       = 32
	longQuiet         = briskRounds + 16
	idleEventualPause = 10 * time.Second
	idlePause         = 30 * time.Second

	// lookInterval is how soon an eventual node notices that it has company again, or
	// commits that it can hear of only by asking.
	lookInterval = time.Second
)

// schedule begins the rounds. It waits for none of them.
func (s *Service) schedule() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	last, company := time.Now(), 0
	for {
		select {
		case <-s.life.Done():
			return
		case <-s.alarm:
		case <-timer.C:
		}
		r := s.roster()
		// Of two parts of a network that meet, the smaller takes the trouble.
		if r.self.Eventual && len(r.up) > 2*company {
			s.stir()
		}
		company = len(r.up)
		if time.Since(last) >= s.pause(r.self) {
			last = time.Now()
			s.begin(r)
		}
		wait := s.pause(r.self) - time.Since(last)
		if r.self.Eventual {
			wait = min(wait, lookInterval)
		}
		timer.Reset(wait)
	}
}

// pause returns the time from one round to the next.
func (s *Service) pause(self Member) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	idle := idlePause
	if self.Eventual {
		idle = idleEventualPause
		if time.Since(s.secondHandAt) < idleEventualPause {
			idle = lookInterval
		}
	}
	interval := s.settings.Interval
	return max(interval, min(interval<<max(0, s.quiet-briskRounds), idle))
}

// stir notes that something has moved, so that more may be about to.
func (s *Service) stir() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.quiet > briskRounds {
		s.ring()
	}
	s.quiet = 0
}

func (s *Service) ring() {
	select {
	case s.alarm <- struct{}{}:
	default:
	}
}

// begin starts a round with a peer that is not in one with this node already.
func (s *Service) begin(r roster) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.quiet = min(s.quiet+1, longQuiet)
	s.earnings *= 1 - earningsWeight
	s.forgetAllBut(r.members)
	free := slices.DeleteFunc(r.up, func(c candidate) bool { return s.peer(c.ID).inRound })
	if len(free) == 0 || !s.rounds.take() {
		return
	}
	id := s.chooser.choose(r.self, free, s.settings).ID
	p := s.peer(id)
	p.inRound = true
	s.tasks.Go(func() {
		defer s.rounds.free()
		reward, err := s.round(id)

		s.mu.Lock()
		defer s.mu.Unlock()
		p.inRound, p.lastError = false, err
		s.chooser.learn(id, reward)
		s.earnings += reward * earningsWeight
		if err == nil {
			p.lastSuccess = time.Now()
			return
		}
		p.failures++
		s.chooser.hear(id, 0)
		s.config.Log.Debug("a round of gossip failed", "peer", id, "cause", err)
	})
}

// forgetAllBut drops the records of nodes that have left. The caller holds s.mu.
func (s *Service) forgetAllBut(members []Member) {
	if len(s.peers) < len(members) {
		return
	}
	listed := map[ident.Node]bool{}
	for _, m := range members {
		listed[m.ID] = true
	}
	for id, p := range s.peers {
		if !listed[id] && !p.inRound {
			delete(s.peers, id)
			s.chooser.forget(id)
		}
	}
}
