package volume

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// Nobody asks a node that is offline before a container is removed. What it has made there
// goes to a directory at the top of the tree. A rescue replaces nothing and passes over
// what is there already, and the ops are erased last, so a crash only makes it run again.

// rescuer copies a salvage.
type rescuer struct {
	*salvage
	from, top      *Container
	topUID, topGID uint32
	root           string
	dirs           map[meta.Ino]meta.Ino // those that it has made, by the ones that they stand for
}

// rescuePool keeps trying until it has rescued this node's ops, or the volume stops.
func (c *Container) rescuePool(ctx context.Context) error {
	for c.pool.Status().Own > 0 {
		err := c.v.rescueInto(ctx, c, func(r *rescuer) error {
			return c.pool.Own(func(e pool.Entry) error {
				r.add(e.ID(), e.Op, r.like(fileOf(e.Op.Change), meta.TypeRegular))
				return nil
			})
		})
		if err == nil || ctx.Err() != nil {
			return err
		}
		c.cfg.Log.Warn("changes to a container that has been removed cannot be rescued yet", "container", c.id, "cause", err)
		if err := wait.For(ctx, term); err != nil {
			return err
		}
	}
	return nil
}

// rescueDraft is for a held file that no container has any more. The caller has the turn.
func (v *Volume) rescueDraft(ctx context.Context, f *file, recipe chunk.Recipe) error {
	d := f.draft
	if !f.nameless.Load() {
		err := v.rescueInto(ctx, d.base.in, func(r *rescuer) error {
			r.add(meta.OpID{}, meta.Op{Change: &meta.Write{Ino: f.ino, Recipe: recipe, Mode: d.mode, Mtime: d.mtime}},
				meta.Create{UID: d.base.UID, GID: d.base.GID})
			return nil
		})
		if err != nil {
			return err
		}
		f.fail(ErrRescued)
	}
	held := d.base
	held.recipe, held.Size, held.DataBytes = recipe, recipe.Size(), recipe.DataBytes()
	f.held.Store(&held)
	v.dropDraft(f, held.Inode, false)
	return nil
}

func (v *Volume) rescueInto(ctx context.Context, from *Container, gather func(*rescuer) error) error {
	top, a, err := v.stat(ctx, meta.Root)
	if err != nil {
		return err
	}
	r := rescuer{
		salvage: newSalvage(), from: from, top: top, root: v.rescueName(from.id), dirs: map[meta.Ino]meta.Ino{},
		topUID: a.UID, topGID: a.GID,
	}
	if err := gather(&r); err != nil {
		return err
	}
	placings := r.placings(r.lastPlace)
	for _, p := range placings {
		if err := r.keep(ctx, p); err != nil {
			return err
		}
	}
	if err := top.persist(ctx); err != nil || len(placings) == 0 {
		return err
	}
	v.rescues.Add(1)
	v.unreported.lost.set(fmt.Errorf("%w: see %q", ErrRescued, "/"+r.root))
	v.cfg.Log.Warn("changes have lost their place, and are kept at the top of the tree", "container", from.id, "kept_at", "/"+r.root)
	return v.expire(ctx, promise{dir: meta.Root, name: r.root})
}

// rescueName goes by the name that the container had, which its parent remembers.
func (v *Volume) rescueName(id ident.Container) string {
	name := fmt.Sprint("container-", uint64(id))
	for _, c := range v.roster.all() {
		at, err := committed(c, func(t meta.Tree) (meta.Link, error) { return t.Place(meta.TopOf(id)) })
		if c.id != id && err == nil && at.Name != "" {
			name = at.Name
		}
	}
	return numbered("rescued-"+name+"-"+strings.ReplaceAll(v.cfg.Name, "/", "_"), 1)
}

// numbered returns the name to try at an attempt.
func numbered(name string, attempt int) string {
	var suffix string
	if attempt > 1 {
		suffix = fmt.Sprint(".", attempt)
	}
	return name[:min(len(name), meta.MaxNameBytes-len(suffix))] + suffix
}

// lastPlace asks whatever is left of the replica.
func (r *rescuer) lastPlace(ino meta.Ino) spot {
	at, err := committed(r.from, func(t meta.Tree) (meta.Link, error) { return t.Place(ino) })
	if err != nil || at.Name == "" {
		return unknownPlace(ino)
	}
	return spot{at.Dir, at.Name}
}

// like returns an inode's owner and mode, so that a rescue opens nothing to other users.
// If the replica does not have them, it is like the top of the tree.
func (r *rescuer) like(ino meta.Ino, mode uint32) meta.Create {
	n, err := committed(r.from, func(t meta.Tree) (meta.Inode, error) { return t.Inode(ino) })
	if err != nil {
		n = meta.Inode{Mode: mode, UID: r.topUID, GID: r.topGID}
	}
	return meta.Create{Mode: n.Mode, UID: n.UID, GID: n.GID}
}

func (r *rescuer) keep(ctx context.Context, p placing) error {
	if p.create.Mode&meta.TypeMask == meta.TypeDir {
		_, err := r.dir(ctx, p.ino)
		return err
	}
	dir, err := r.dir(ctx, p.dir)
	if err != nil {
		return err
	}
	n, err := r.make(ctx, dir, p.name, p.create, func(n content) bool {
		unwritten := n.Version == meta.OpID{} // by a rescue that was cut short
		return n.Target == p.create.Target && (unwritten || n.recipe.Equal(p.recipe))
	})
	if err != nil || n.recipe.Equal(p.recipe) {
		return err
	}
	if _, err := r.top.blobs.Reclaim(ctx, p.recipe, chunk.Recipe{}); err != nil {
		return err
	}
	if err := r.top.blobs.Sync(); err != nil {
		return err
	}
	write := &meta.Write{Ino: n.Ino, Recipe: p.recipe, Mtime: p.mtime}
	t := &ticket{op: meta.Op{Change: write}, blobsSynced: true, writtenBytes: p.recipe.DataBytes()}
	if err := r.top.issue(ctx, t); err != nil {
		return err
	}
	return r.top.outcome(ctx, t)
}

// dir returns the directory that stands for one of the salvage.
func (r *rescuer) dir(ctx context.Context, was meta.Ino) (meta.Ino, error) {
	if ino, known := r.dirs[was]; known && ino != 0 {
		return ino, nil
	} else if known {
		return r.dir(ctx, meta.TopOf(r.from.id)) // old names and new ones have made a cycle
	}
	r.dirs[was] = 0
	parent, name, op := meta.Root, r.root, r.like(was, meta.TypeDir|0o755)
	if !was.IsTop() {
		at := r.placeOf(was, r.lastPlace)
		var err error
		if parent, err = r.dir(ctx, at.dir); err != nil {
			return 0, err
		}
		name = at.name
	}
	if f := r.finds[was]; f != nil {
		op = f.create
	}
	n, err := r.make(ctx, parent, name, op, func(content) bool { return true })
	r.dirs[was] = n.Ino
	return n.Ino, err
}

// make returns an inode of some type under a name, or under the first variant of
// that which is free or has one that fits.
func (r *rescuer) make(ctx context.Context, dir meta.Ino, name string, op meta.Create, fits func(content) bool) (content, error) {
	for attempt := 1; ; attempt++ {
		op.Ino, op.Dir, op.Name = 0, dir, numbered(name, attempt)
		a, err := r.top.look(ctx, target{dir: dir, name: op.Name})
		if errors.Is(err, meta.ErrNotFound) {
			a, err = r.top.v.Create(ctx, op)
			return content{Inode: a.Inode}, err
		} else if err != nil {
			return content{}, err
		}
		if a.Mode&meta.TypeMask != op.Mode&meta.TypeMask || a.Ino.IsTop() {
			continue
		}
		if n, err := r.top.current(&file{ino: a.Ino}); err != nil || fits(n) {
			return n, err
		}
	}
}

// awaitRescues returns once the containers that are known to be removed have been dealt with.
func (v *Volume) awaitRescues(ctx context.Context) error {
	ctx, cancel := context.WithTimeoutCause(ctx, v.cfg.Timeout, ErrTimeout)
	defer cancel()
	for {
		outdated, busy := v.roster.removals()
		if !busy {
			return nil
		}
		select {
		case <-outdated:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
