package volume

import (
	"context"
	"errors"
	"sync"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// spent is the content of ops that have committed, whose blobs this node still protects.
// Until the commit it may be asked for them again, by voters that a failover has chosen.
type spent struct {
	added wait.Bell

	mu    sync.Mutex
	needs []replication.Need
}

// add takes the ops that did not fail, and the requests that were secured and then refused:
// no draft goes back to those. Past its bound it leaves blobs to ReleaseUnsent.
func (s *spent) add(settled []*ticket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range settled {
		over := t.err == nil || t.op.IsRequest() && !errors.Is(t.err, meta.ErrAbandoned)
		if need, ok := t.need(); ok && over && len(s.needs) < maxOutboxOps {
			s.needs = append(s.needs, need)
			s.added.Ring()
		}
	}
}

func (s *spent) take() (needs []replication.Need) {
	s.mu.Lock()
	defer s.mu.Unlock()
	needs, s.needs = s.needs, nil
	return needs
}

// releaseSpent runs apart from the log, which must not wait for recipes to be read.
func (c *Container) releaseSpent(ctx context.Context) error {
	for {
		err := c.spent.added.Wait(ctx)
		if needs := c.spent.take(); len(needs) > 0 {
			c.blobs.Sent(c.life, needs) // they will not be found again, so this outlasts the shift
		}
		if err != nil {
			return err
		}
	}
}
