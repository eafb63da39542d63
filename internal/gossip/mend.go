package gossip

import (
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// mendInterval is the least time between two comparisons of blobs with one peer.
const mendInterval = time.Second

// mend has each container fetch from a peer the blobs that this node should
// have and lacks. That is a download, so the round does not wait for it.
func (s *Service) mend(here survey, from ident.Node, theirs []mark) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.peer(from)
	if p.mending || time.Since(p.mendedAt) < mendInterval || !s.mends.take() {
		return
	}
	p.mending = true
	s.tasks.Go(func() {
		defer s.mends.free()
		for _, h := range here.holdings {
			blobs := s.blobs(h.Group)
			if blobs == nil || s.life.Err() != nil {
				continue
			}
			digest, _ := find(theirs, blobTopic(h.Group))
			fetched, err := blobs.Reconcile(s.life, from, digest)
			if err != nil {
				s.config.Log.Debug("blobs were not compared", "peer", from, "container", h.Group, "cause", err)
			}
			if fetched > 0 {
				s.stir()
			}
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		p.mending, p.mendedAt = false, time.Now()
	})
}
