package replication

import (
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
)

const tendInterval = 250 * time.Millisecond

// tendPins does for the pins what no caller is waiting for.
func (s *Service) tendPins() {
	var delay backoff
	for rest := tendInterval; wait.For(s.life, rest) == nil; {
		err := s.tendPinsOnce()
		if err == nil {
			rest, delay = tendInterval, backoff{}
			continue
		}
		if delay == (backoff{}) && s.life.Err() == nil {
			s.config.Log.Warn("cannot bring pinned content here; still trying", "cause", err)
		}
		rest = delay.next(maxRetryPause)
	}
}

func (s *Service) tendPinsOnce() (err error) {
	if s.moves.pending() {
		s.evicting.Lock()
		err = s.markMoved()
		s.evicting.Unlock()
	}
	ps := &s.pins
	ps.mu.Lock()
	if ps.unsaved {
		err = errors.Join(err, s.savePins())
	}
	spareBytes := s.store.Usage().PinnedBytes - ps.baselineBytes
	rebuild := ps.stale || spareBytes > ps.baselineBytes/2+max(s.cacheBytes.Load()/4, minSpareBytes) &&
		!slices.ContainsFunc(ps.list, func(p *pin) bool { return p.fillers > 0 })
	unfilled := slices.DeleteFunc(slices.Clone(ps.list), func(p *pin) bool { return p.filled || p.fillers > 0 || p.starved && s.offline() })
	ps.mu.Unlock()
	if !rebuild && len(unfilled) == 0 || !s.every((*Container).replicaIsCurrent) {
		return err
	}
	if rebuild {
		err = errors.Join(err, s.rebuildMarks())
	}
	for _, p := range unfilled {
		if failure := s.fill(s.life, p, func(int64) {}); !errors.Is(failure, errUnpinned) {
			err = errors.Join(err, failure)
		}
	}
	return err
}
