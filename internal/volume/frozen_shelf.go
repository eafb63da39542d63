package volume

import (
	"context"
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/meta"
)

// The shelf is the directory that lists a container's snapshots. It is in no listing, and
// is found only while there are some, and no real entry has its name. The kernel keeps
// nothing of it, so nobody has to be told when they come and go.

func isShelfName(dir meta.Ino, name string) bool { return name == meta.SnapshotsName && dir.IsTop() }

// snapshots returns the container's. A strong mount first catches up with the log, unless
// those that it knows of are enough.
func (c *Container) snapshots(ctx context.Context, enough func([]meta.Snapshot) bool) ([]meta.Snapshot, error) {
	all, err := committed(c, meta.Tree.Snapshots)
	if err != nil || c.cfg.Eventual || enough(all) {
		return all, err
	}
	if err := c.barrier(ctx); err != nil {
		return nil, err
	}
	return committed(c, meta.Tree.Snapshots)
}

func (c *Container) lookupShelf(ctx context.Context) (Answer, error) {
	all, err := c.snapshots(ctx, func(all []meta.Snapshot) bool { return len(all) > 0 })
	if err != nil {
		return Answer{}, err
	} else if len(all) == 0 {
		return Answer{}, meta.ErrNotFound
	}
	return c.statShelf()
}

func (c *Container) statShelf() (Answer, error) {
	return committed(c, func(t meta.Tree) (Answer, error) {
		top, topErr := t.Inode(meta.TopOf(c.id))
		all, err := t.Snapshots()
		changed := top.Ctime
		if len(all) > 0 {
			changed = all[len(all)-1].Time
		}
		return Answer{Inode: meta.Inode{
			Ino: c.v.frozen.of(shelfOf(c.id)), Mode: meta.TypeDir | 0o555, UID: top.UID, GID: top.GID,
			Links: uint32(dotEntries + len(all)), Atime: changed, Mtime: changed, Ctime: changed,
		}}, errors.Join(topErr, err)
	})
}

func (c *Container) lookupSnapshot(ctx context.Context, name string) (Answer, error) {
	is := func(s meta.Snapshot) bool { return s.Name == name }
	all, err := c.snapshots(ctx, func(all []meta.Snapshot) bool { return slices.ContainsFunc(all, is) })
	if err != nil {
		return Answer{}, err
	}
	i := slices.IndexFunc(all, is)
	if i < 0 {
		return Answer{}, meta.ErrNotFound
	}
	a, err := c.v.statFrozen(c.v.frozen.ofTop(c.id, all[i], all))
	a.EntryFor = 0
	return a, err
}

func (c *Container) listShelf(ctx context.Context, dir meta.Ino, offset uint64, limit int) ([]Listed, error) {
	all, err := c.snapshots(ctx, func([]meta.Snapshot) bool { return offset > 0 })
	page := dots(dir, meta.TopOf(c.id), offset)
	for _, s := range all {
		if at := s.ID + dotEntries; at > offset {
			page = append(page, Listed{Entry: meta.Entry{Name: s.Name, Ino: c.v.frozen.ofTop(c.id, s, all), Type: meta.TypeDir, Offset: at}})
		}
	}
	return page[:min(len(page), limit)], err
}

// changeable refuses a name that is in a snapshot, or is the shelf's.
func (v *Volume) changeable(ctx context.Context, dir meta.Ino, name string) error {
	if isFrozen(dir) {
		return ErrReadOnly
	}
	if isShelfName(dir, name) {
		if a, err := v.Lookup(ctx, dir, name); err == nil && isFrozen(a.Ino) {
			return ErrReadOnly
		}
	}
	return nil
}
