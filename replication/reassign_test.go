package replication

import (
	"context"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/meta"
)

// moveAway has the first node drop its copies, which the second has taken over.
func moveAway(c *cluster, content [][]byte) {
	c.t.Helper()
	c.assign(c.top, on(2))
	settle()
	c.begin(1)
	c.nodes[0].sweep()
	c.nodes[0].wantAbsent(content...)
}

func TestAnOnlyHolderFetchesBackWhatItOnceSecured(t *testing.T) {
	simulate(t, 1, 1, func(_ *testing.T, c *cluster, n []*node) {
		content := noise("content", 3, kib)
		n[0].write("/f", content...)
		moveAway(c, content)
		n[1].halt() // so that the first try brings nothing
		c.assign(c.top, on(1))
		settle()
		n[0].wantCaughtUp(false)
		n[1].start()
		time.Sleep(maxRetryPause)
		n[0].wantDurable(blobstore.Held, content...)
	})
}

func TestABusyFollowerDoesNotMissAMoveAwayAndBack(t *testing.T) {
	simulate(t, 1, 1, func(_ *testing.T, c *cluster, n []*node) {
		content := noise("content", 3, kib)
		n[0].write("/f", content...)
		settle()
		busy, held := make(chan struct{}), n[0].held
		held.mu.Lock()
		held.keep = func(ctx context.Context, events []meta.Event, news bool) error {
			select {
			case <-busy:
			case <-ctx.Done():
			}
			return n[0].keepHeld(ctx, events, news)
		}
		held.mu.Unlock()
		n[0].write("/g", []byte("more"))
		settle()
		moveAway(c, content)
		c.assign(c.top, on(1))
		close(busy)
		settle()
		n[0].wantDurable(blobstore.Held, content...)
	})
}
