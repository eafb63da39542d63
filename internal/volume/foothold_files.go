package volume

import (
	"cmp"
	"context"
	"errors"
	"slices"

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
func (c *Container) kept(state meta.Tree) (kept []meta.Kept, _ error) {
	var inUse []meta.Kept
	c.footing.mu.Lock()
	for k := range c.footing.retained {
		inUse = append(inUse, *k)
	}
	c.footing.mu.Unlock()
	for _, f := range c.v.files.filter(func(*file) bool { return true }) {
		more, err := c.inUse(state, f)
		if err != nil {
			return nil, err
		}
		inUse = append(inUse, more...)
	}
	slices.SortFunc(inUse, compareKept)
	for _, k := range slices.Compact(inUse) {
		if outlived, err := state.Outlived(k); err != nil {
			return nil, err
		} else if outlived {
			kept = append(kept, k)
		}
	}
	if len(kept) > meta.MaxKept {
		return nil, errTooOpen
	}
	return kept, nil
}

// inUse returns the versions that an open file may read or build on, in this container.
func (c *Container) inUse(state meta.Tree, f *file) (inUse []meta.Kept, _ error) {
	n, err := state.Inode(f.ino)
	if _, absent := errors.AsType[meta.Refusal](err); err != nil && !absent {
		return nil, err
	}
	var versions []meta.OpID
	draft, held := f.summary.Load(), f.held.Load()
	if draft != nil {
		versions = append(versions, draft.base.OpID)
		// The edits may be laid over any later version, or follow the file to here.
		if behind, err := state.Outlived(meta.Kept{Ino: f.ino, Version: draft.base.OpID}); err != nil {
			return nil, err
		} else if behind && held == nil && n.Links > 0 || draft.base.hops != n.Hops {
			versions = append(versions, meta.OpID{})
		}
	}
	for _, now := range [...]*content{held, f.seen.Load()} {
		if now != nil && now.in == c {
			versions = append(versions, now.Version)
		}
	}
	if last := f.published.Load(); last != nil && last.in == c {
		versions = append(versions, last.OpID)
	}
	if l := f.loser.Load(); l != nil && l.in == c {
		versions = append(versions, l.version)
	}
	inUse = []meta.Kept{{Ino: f.ino, Version: n.Version}}
	for _, id := range versions {
		bearer, err := state.Bearer(f.ino, id)
		if err != nil {
			return nil, err
		}
		inUse = append(inUse, meta.Kept{Ino: f.ino, Version: id}, meta.Kept{Ino: bearer, Version: id})
	}
	return inUse, nil
}

func compareKept(a, b meta.Kept) int {
	return cmp.Or(cmp.Compare(a.Ino, b.Ino), cmp.Compare(a.Version.Origin, b.Version.Origin), cmp.Compare(a.Version.Seq, b.Version.Seq))
}
