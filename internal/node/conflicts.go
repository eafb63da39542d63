package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"path"
	"slices"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/meta"
)

// Conflicts lists the open conflicts by path, up to control.MaxConflicts of them.
func (n *Node) Conflicts(ctx context.Context) ([]control.Conflict, error) {
	_ = n.home.glanceAtAll(ctx) // an old answer is better than none
	open, err := n.openConflicts()
	if err != nil {
		return nil, err
	}
	list := make([]control.Conflict, len(open))
	for i, k := range open {
		if list[i], err = n.describeConflict(k); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(list, func(a, b control.Conflict) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Copy, b.Copy))
	})
	return list, nil
}

func (n *Node) openConflicts() (open []meta.Conflict, err error) {
	for _, id := range n.forest.Containers() {
		err := n.volume.View().Read(id, func(t meta.Tree) error {
			more, err := t.Conflicts(control.MaxConflicts-len(open), func(meta.Conflict) bool { return true })
			open = append(open, more...)
			return err
		})
		if err != nil || len(open) >= control.MaxConflicts {
			return open, err
		}
	}
	return open, nil
}

func (n *Node) describeConflict(k meta.Conflict) (control.Conflict, error) {
	at, atErr := n.volume.View().Path(k.At.Dir, k.At.Name)
	wanted, err := n.volume.View().Path(k.Wanted.Dir, k.Wanted.Name)
	c := control.Conflict{Path: control.Path(wanted), Copy: control.Path(at), Node: k.Node, Time: k.Time.UTC()}
	if k.Undone {
		c.Path, c.Copy = c.Copy, ""
	}
	return c, errors.Join(atErr, err)
}

// conflictWarnings speaks up while any conflict is open.
func conflictWarnings(open int) []string {
	if open == 0 {
		return nil
	}
	return []string{countConflicts(open) + " open: see fluidctl conflicts."}
}

func countConflicts(open int) string {
	switch open {
	case 1:
		return "1 conflict is"
	case control.MaxConflicts:
		return fmt.Sprint(open, " conflicts or more are")
	}
	return fmt.Sprint(open, " conflicts are")
}

// Resolve ends the conflicts that a path is a side of.
func (n *Node) Resolve(ctx context.Context, name string, keep control.Side) error {
	if err := keep.Check(); err != nil {
		return err
	}
	if err := n.freshen(ctx, name); err != nil {
		return err
	}
	open, err := n.conflictsAt(name)
	switch {
	case err != nil:
		return err
	case len(open) == 0:
		return fmt.Errorf("%q is not a side of any open conflict: see fluidctl conflicts", name)
	case len(open) > 1 && keep == control.KeepCopy:
		return fmt.Errorf("%q has %d conflict copies: name the one to keep", name, len(open))
	}
	for _, k := range open {
		if err := n.resolve(ctx, k, keep); err != nil {
			return fmt.Errorf("cannot resolve %q: %w", name, err)
		}
	}
	return n.volume.SyncDir(ctx, open[0].At.Dir)
}

// conflictsAt returns the conflict whose loser a path is or, failing that, those
// over the path.
func (n *Node) conflictsAt(name string) (open []meta.Conflict, err error) {
	dir, err := n.volume.View().Resolve(path.Dir(name))
	if errors.Is(err, meta.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	is := func(l meta.Link) bool { return l.Dir == dir.Ino && l.Name == path.Base(name) }
	err = n.volume.View().Read(dir.In, func(t meta.Tree) error {
		if open, err = t.Conflicts(1, func(k meta.Conflict) bool { return is(k.At) }); err == nil && len(open) == 0 {
			open, err = t.Conflicts(math.MaxInt, func(k meta.Conflict) bool { return is(k.Wanted) && !k.Undone })
		}
		return err
	})
	return open, err
}

func (n *Node) resolve(ctx context.Context, k meta.Conflict, keep control.Side) (err error) {
	switch {
	case k.Undone && keep == control.KeepCopy:
		return errors.New("a move that was undone has no copy: move the directory by hand, or leave it with --keep original")
	case k.Undone, keep == control.KeepBoth:
		err = n.volume.KeepBoth(ctx, k)
	case keep == control.KeepCopy:
		err = n.volume.KeepCopy(ctx, k)
	default:
		if _, err = n.volume.Lookup(ctx, k.Wanted.Dir, k.Wanted.Name); errors.Is(err, meta.ErrNotFound) {
			return errors.New("the original has been moved or removed, so the copy may be all that is left: use --keep copy, or remove it by hand")
		} else if err == nil {
			err = n.volume.KeepOriginal(ctx, k)
		}
	}
	if errors.Is(err, meta.ErrNotEmpty) || errors.Is(err, meta.ErrIsDir) || errors.Is(err, meta.ErrNotDir) {
		return fmt.Errorf("that would take away a directory (%w): move or remove the side that you do not want by hand", err)
	}
	return err
}
