package replication

import (
	"context"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
)

// offlinePatience is how long an eventual node waits for another to say whether it has
// a blob, for a holder that is up to deliver after all, and for its first link.
const offlinePatience = 2 * time.Second

// offline reports whether this is an eventual node that can reach none of the others.
func (s *Service) offline() bool {
	if !s.config.Eventual {
		return false
	}
	peers := s.remote(s.config.Nodes().all())
	return len(peers) > 0 && !slices.ContainsFunc(peers, (*peer).up)
}

// givesUp reports whether a search for a container's content, which has found nothing
// for so long, is to end with ErrOffline. That of a strong node goes on until Timeout.
func (s *Service) givesUp(in ident.Container, after time.Duration) bool {
	if !s.config.Eventual || s.started.age() < offlinePatience {
		return false
	}
	return after >= offlinePatience || !slices.ContainsFunc(s.remote(s.members(in).Holders), (*peer).up)
}

// whileUp returns a context for a call to a peer. On an eventual node it ends as soon as
// the link is down, which is seconds before the mesh would end the call.
func (s *Service) whileUp(ctx context.Context, p *peer) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	if s.config.Eventual {
		go func() {
			defer cancel()
			for wait.For(ctx, 2*pollInterval) == nil && p.up() {
				continue
			}
		}()
	}
	return ctx, cancel
}
