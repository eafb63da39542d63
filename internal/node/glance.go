package node

import (
	"context"
	"path"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/hc"
)

const (
	// glanceTimeout is how long a command that can do without the latest
	// commits waits for them.
	glanceTimeout = 3 * time.Second

	maxContainersAtOnce = 64
)

// glance brings the replicas along a path up to date, as far as that can be done
// soon. Its callers are better served by an old answer than by none.
func (n *Node) glance(ctx context.Context, name string) {
	for at := name; ; at = path.Dir(at) {
		if found, err := n.forest.Resolve(at); err == nil && !n.inReach(found.In) {
			if name = path.Dir(at); name == at {
				return
			}
		}
		if at == path.Dir(at) {
			break
		}
	}
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	_ = n.volume.Refresh(ctx, name)
}

// glanceAtAll is glance for every container. It says why one may be out of date.
func (n *Node) glanceAtAll(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	if root := n.host.Root(); n.quorate(root.Status().Voters) {
		_ = root.Barrier(ctx) // to learn of the newest containers
	}
	return n.eachContainer(func(c hc.Container) error { return n.reach(ctx, c) })
}

// eachContainer visits them side by side, and returns the first error. One that
// is removed meanwhile has none.
func (n *Node) eachContainer(visit func(hc.Container) error) error {
	var visits errgroup.Group
	visits.SetLimit(maxContainersAtOnce)
	for _, c := range n.host.Epoch().Containers {
		visits.Go(func() error {
			if err := visit(c); err != nil && n.host.Group(c.ID) != nil {
				return err
			}
			return nil
		})
	}
	return visits.Wait()
}
