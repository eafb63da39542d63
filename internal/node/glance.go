package node

import (
	"context"
	"fmt"
	"path"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// glanceTimeout is how long a command that can do without the latest commits waits for them.
const glanceTimeout = 3 * time.Second

// glance brings the replicas along a path up to date, as far as that can be done
// soon. Its callers are better served by an old answer than by none.
func (n *Node) glance(ctx context.Context, name string) {
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	if n.config.eventual() {
		_ = n.along(name, func(id ident.Container) error {
			if log := n.home.containerLog(id); log != nil && log.Progress().Connected {
				return log.Barrier(ctx)
			}
			return nil
		})
		return
	}
	for at := name; ; at = path.Dir(at) {
		if found, err := n.forest.Resolve(at); err == nil && !n.home.inReach(found.In) {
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

// from reads one thing from a container's replica.
func from[T any](n *Node, id ident.Container, read func(meta.Tree) (T, error)) (v T, err error) {
	err = n.forest.Read(id, func(t meta.Tree) (err error) {
		v, err = read(t)
		return err
	})
	return v, err
}

// infoOf is zero for a replica that cannot be read.
func (n *Node) infoOf(id ident.Container) meta.Info {
	info, _ := from(n, id, meta.Tree.Info)
	return info
}
