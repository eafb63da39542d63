package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// snapshotTime names a snapshot that is given no name.
const snapshotTime = "20060102-150405"

// CreateSnapshot takes one of the container that a path lies in.
func (n *Node) CreateSnapshot(ctx context.Context, at, name string) (control.Snapshot, error) {
	name = cmp.Or(name, n.volume.Now().UTC().Format(snapshotTime))
	if err := checkName("the name", name); err != nil {
		return control.Snapshot{}, err
	}
	id, top, err := n.containerOf(ctx, at)
	if err != nil {
		return control.Snapshot{}, err
	}
	if shelf := path.Join(top, meta.SnapshotsName); n.exists(ctx, shelf) {
		return control.Snapshot{}, fmt.Errorf("%q is a file or directory of yours, and would hide the snapshots: rename it first", shelf)
	}
	s, err := n.volume.TakeSnapshot(ctx, id, name)
	if errors.Is(err, meta.ErrExists) {
		return control.Snapshot{}, fmt.Errorf("%q has a snapshot %q already: choose another name, or remove that one", top, name)
	} else if err != nil {
		return control.Snapshot{}, fmt.Errorf("cannot take a snapshot of %q: %w", top, err)
	}
	return n.describeSnapshot(id, top, s), nil
}

func (n *Node) exists(ctx context.Context, name string) bool {
	n.glance(ctx, name)
	_, err := n.volume.View().Resolve(name)
	return err == nil
}

// checkPresent refuses a path that leads into a snapshot, where nothing has a history.
func (n *Node) checkPresent(name string) error {
	for at := name; at != "/"; at = path.Dir(at) {
		if _, top, _ := n.trace(path.Dir(at)); path.Base(at) == meta.SnapshotsName && top.IsTop() {
			in, err := from(n, top.Container(), meta.Tree.Info)
			if _, _, own := n.trace(at); own != nil && err == nil && in.HasSnapshots() {
				return fmt.Errorf("%q is in a snapshot: give the path that it has outside, and restore that with --snapshot NAME", name)
			}
		}
	}
	return n.checkFollowed(name)
}

// RemoveSnapshot removes one of the container that a path lies in.
func (n *Node) RemoveSnapshot(ctx context.Context, at, name string) error {
	id, top, err := n.containerOf(ctx, at)
	if err != nil {
		return err
	}
	if err := n.volume.CatchUp(ctx, id); err != nil {
		return fmt.Errorf("cannot reach the container %q (see fluidctl status): %w", top, err)
	}
	s, err := n.snapshot(id, name)
	if err != nil {
		return err
	}
	if err := n.volume.DropSnapshot(ctx, id, s); err != nil {
		return fmt.Errorf("removing the snapshot %q (see fluidctl snapshot list): %w", name, err)
	}
	return nil
}

func (n *Node) snapshot(id ident.Container, name string) (meta.Snapshot, error) {
	s, err := from(n, id, func(t meta.Tree) (meta.Snapshot, error) { return t.Snapshot(name) })
	if errors.Is(err, meta.ErrNotFound) {
		top, _ := n.topOf(id)
		err = fmt.Errorf("the container %q has no snapshot %q: see fluidctl snapshot list", top, name)
	}
	return s, err
}

// Snapshots lists those of the container that a path lies in, or of all, oldest first in each.
func (n *Node) Snapshots(ctx context.Context, at string) ([]control.Snapshot, error) {
	ids := n.forest.Containers()
	if at != "" {
		id, _, err := n.containerOf(ctx, at)
		if err != nil {
			return nil, err
		}
		ids = []ident.Container{id}
	}
	_ = n.home.glanceAtAll(ctx) // an old answer is better than none
	list := []control.Snapshot{}
	for _, id := range ids {
		all, err := from(n, id, meta.Tree.Snapshots)
		var top string
		if err == nil && len(all) > 0 {
			top, err = n.topOf(id)
		}
		if err != nil {
			return nil, err
		}
		for _, s := range all {
			list = append(list, n.describeSnapshot(id, top, s))
		}
	}
	slices.SortStableFunc(list, func(a, b control.Snapshot) int { return cmp.Compare(a.Container, b.Container) })
	return list, nil
}

func (n *Node) describeSnapshot(id ident.Container, top string, s meta.Snapshot) control.Snapshot {
	return control.Snapshot{
		Name: s.Name, Container: control.Path(top), Path: control.Path(path.Join(top, meta.SnapshotsName, s.Name)),
		Time: s.Time.UTC(), Node: n.author(n.home.roster(), id, s.Origin),
	}
}

// containerOf returns the container that a path lies in, and the path of its top.
func (n *Node) containerOf(ctx context.Context, name string) (ident.Container, string, error) {
	if err := n.checkFollowed(name); err != nil {
		return 0, "", err
	}
	n.glance(ctx, name)
	at, err := n.volume.View().Resolve(name)
	if err != nil {
		return 0, "", fmt.Errorf("%q: %w", name, err)
	}
	top, err := n.topOf(at.In)
	return at.In, top, err
}

func (n *Node) topOf(id ident.Container) (string, error) {
	return n.volume.View().PathOf(meta.Located{Inode: meta.Inode{Ino: meta.TopOf(id)}, In: id})
}
