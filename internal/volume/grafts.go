package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// Graft gives a container its name. A meta.Refusal is the outcome that its parent has
// recorded; after any other error that is not known, and it may be called again.
func (v *Volume) Graft(ctx context.Context, op meta.Graft) error {
	return v.regraft(ctx, op.Dir.Container(), op.Container, &op)
}

// Prune takes the name of a container that is sealed.
func (v *Volume) Prune(ctx context.Context, parent, id ident.Container) error {
	return v.regraft(ctx, parent, id, &meta.Prune{Container: id})
}

func (v *Volume) regraft(ctx context.Context, parent, id ident.Container, change meta.Change) error {
	c, err := v.container(ctx, parent)
	if err != nil {
		return err
	}
	if err := c.do(ctx, change); err != nil {
		return err
	}
	at, err := committed(c, func(t meta.Tree) (meta.Link, error) { return t.Place(meta.TopOf(id)) })
	if errors.Is(err, meta.ErrNotFound) {
		return nil // it never had a name
	} else if err != nil {
		return err
	}
	_, prunes := change.(*meta.Prune)
	return v.expire(ctx, promise{dir: at.Dir, name: at.Name, isDir: prunes, ino: at.Ino})
}

// Seal closes an empty container for good. It does not wait to hear from the nodes
// that have been removed from the cluster.
func (v *Volume) Seal(ctx context.Context, id ident.Container, removed []ident.Node) error {
	c, err := v.started(ctx, id)
	if err != nil {
		return err
	}
	if err := c.publishAll(ctx, v.dueFiles((*file).ripe)[c], (*Container).drain); err != nil {
		return err
	}
	for deadline := time.Now().Add(v.cfg.Timeout); time.Now().Before(deadline); {
		switch err := c.do(ctx, &meta.Seal{Removed: removed}); {
		case errors.Is(err, meta.ErrInDoubt):
			if err := c.closeBooks(ctx); err != nil {
				return err
			}
		case errors.Is(err, meta.ErrBusy):
			// A node that is up says at once that it has no more.
			names := c.unsettled(removed)
			if len(names) > 0 && c.awaitSettling(ctx, removed) {
				return fmt.Errorf("%s may have changes for it that have not arrived; start or remove that node: %w", strings.Join(names, ", "), err)
			}
		case err != nil:
			return err
		default:
			// Only the state tells: a Seal that comes back as an orphan does nothing.
			if in, err := committed(c, meta.Tree.Info); err != nil {
				return err
			} else if !in.Sealed {
				continue
			}
			if cache := v.cache.Load(); cache != nil {
				(*cache).DropAttrs(meta.TopOf(id))
			}
			return nil
		}
	}
	return ErrTimeout
}

// awaitSettling gives the nodes that are unsettled a moment, and reports whether some still are.
func (c *Container) awaitSettling(ctx context.Context, removed []ident.Node) bool {
	ctx, cancel := context.WithTimeout(ctx, min(sweepTimeout, c.cfg.Timeout/2))
	defer cancel()
	return c.until(ctx, func() (<-chan struct{}, error) {
		if changed := c.replica.Changed(); len(c.unsettled(removed)) > 0 {
			return changed, nil
		}
		return nil, nil
	}) != nil
}

// unsettled names the other nodes that may have acknowledged ops for the container.
func (c *Container) unsettled(removed []ident.Node) (names []string) {
	c.view.mu.RLock()
	defer c.view.mu.RUnlock()
	for node, s := range c.view.standing.sessions {
		if s.Unsettled && node != c.cfg.Self && !slices.Contains(removed, node) {
			names = append(names, "node "+cmp.Or(s.Name, fmt.Sprint(uint64(node))))
		}
	}
	slices.Sort(names)
	return names
}
