package volume

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

var errTooOpen = errors.New("too many files that are deleted or outdated are still open")

// retain keeps a version that is read without a handle from expiring, until ctx ends.
func (c *Container) retain(ctx context.Context, ino meta.Ino, version meta.OpID) {
	f, k := &c.footing, &meta.Kept{Ino: ino, Version: version}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.retained == nil {
		f.retained = map[*meta.Kept]bool{}
	}
	f.retained[k] = true
	context.AfterFunc(ctx, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.retained, k)
	})
}

// kept returns, in order, what the node has open and a state has left behind.
func (c *Container) kept(state meta.Tree) ([]meta.Kept, error) {
	k := keeping{c: c, state: state}
	c.footing.mu.Lock()
	retained := slices.Collect(maps.Keys(c.footing.retained))
	c.footing.mu.Unlock()
	for _, r := range retained {
		k.version(r.Ino, r.Version, chunk.Recipe{})
	}
	for _, f := range c.v.files.filter(func(*file) bool { return true }) {
		k.file(f)
	}
	slices.SortFunc(k.kept, compareKept)
	if k.kept = slices.Compact(k.kept); len(k.kept) > meta.MaxKept {
		return nil, errTooOpen
	}
	return k.kept, k.err
}

// keeping gathers what open files may read or build on.
type keeping struct {
	c     *Container
	state meta.Tree
	kept  []meta.Kept
	err   error
}

// version takes one that is in use, by some recipe, and reports whether that is dead.
func (k *keeping) version(ino meta.Ino, id meta.OpID, recipe chunk.Recipe) (outlived bool) {
	bearer, err := k.state.Bearer(ino, id)
	k.err = cmp.Or(k.err, err)
	for _, use := range [...]meta.Kept{{Ino: ino, Version: id}, {Ino: bearer, Version: id}} {
		dead, err := k.state.Outlived(use, recipe)
		// An empty file has no version to keep, and the zero one would stand for all.
		if k.err, outlived = cmp.Or(k.err, err), outlived || dead; dead && id != (meta.OpID{}) {
			k.kept = append(k.kept, use)
		}
	}
	return outlived
}

func (k *keeping) file(f *file) {
	n, err := k.state.Inode(f.ino)
	if _, absent := errors.AsType[meta.Refusal](err); err != nil && !absent {
		k.err = err
	} else if n.Links == 0 && !errors.Is(err, meta.ErrNotFound) {
		k.kept = append(k.kept, meta.Kept{Ino: f.ino, Version: n.Version})
	}
	held := f.held.Load()
	for _, now := range [...]*content{held, f.seen.Load()} {
		if now != nil && now.in == k.c {
			k.version(f.ino, now.Version, now.recipe)
		}
	}
	// What was read last may be being read still. By the next look it is not.
	if last := f.published.Load(); last != nil && last.in == k.c && k.version(f.ino, last.OpID, last.recipe) {
		f.published.CompareAndSwap(last, nil)
	}
	if l := f.loser.Load(); l != nil && l.in == k.c {
		k.version(f.ino, l.version, chunk.Recipe{})
	}
	if draft := f.summary.Load(); draft != nil {
		// Its edits may be laid over any later version, or follow the file to here.
		behind := k.version(f.ino, draft.base.OpID, draft.baseRecipe) && held == nil && n.Links > 0
		if behind || err == nil && draft.base.hops != n.Hops {
			k.kept = append(k.kept, meta.Kept{Ino: f.ino})
		}
	}
}

func compareKept(a, b meta.Kept) int {
	return cmp.Or(cmp.Compare(a.Ino, b.Ino), cmp.Compare(a.Version.Origin, b.Version.Origin), cmp.Compare(a.Version.Seq, b.Version.Seq))
}
