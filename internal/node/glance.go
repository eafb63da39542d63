package node

import (
	"context"
	"fmt"
	"path"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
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
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	if n.config.eventual() {
		_ = n.along(name, func(id ident.Container) error {
			if group := n.host.Group(id); group != nil && group.Progress().Connected {
				return group.Barrier(ctx)
			}
			return nil
		})
		return
	}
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
	_ = n.volume.Refresh(ctx, name)
}

// freshen makes the mount's view of a path as new as the mount promises: exact if it
// is strong, and as far as a glance goes if it is eventual.
func (n *Node) freshen(ctx context.Context, name string) error {
	if err := n.checkFollowed(name); err != nil {
		return err
	}
	if n.config.eventual() {
		n.glance(ctx, name)
	} else if err := n.volume.Refresh(ctx, name); err != nil {
		return fmt.Errorf("cannot learn the latest changes to %q (see fluidctl status): %w", name, err)
	}
	return nil
}

// catchUpOn returns once the committed replicas along a path hold all that has
// returned on this node, or on a strong mount, whatever this one's mode.
func (n *Node) catchUpOn(ctx context.Context, name string) error {
	if n.config.eventual() {
		return n.along(name, func(id ident.Container) error { return n.volume.CatchUp(ctx, id) })
	}
	return n.volume.Refresh(ctx, name)
}

// along visits the containers of a path from the top. Each visit may reveal the next.
func (n *Node) along(name string, visit func(ident.Container) error) error {
	for depth := 0; ; depth++ {
		passed, _, _ := n.trace(name)
		if depth >= len(passed) {
			return nil
		}
		if err := visit(passed[depth]); err != nil {
			return err
		}
	}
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

// eachContainer visits those that the node follows side by side, and returns the first error. One that
// is removed meanwhile has none.
func (n *Node) eachContainer(visit func(hc.Container) error) error {
	var visits errgroup.Group
	visits.SetLimit(maxContainersAtOnce)
	for _, c := range n.followed(n.host.Epoch()) {
		visits.Go(func() error {
			if err := visit(c); err != nil && n.host.Group(c.ID) != nil {
				return err
			}
			return nil
		})
	}
	return visits.Wait()
}
