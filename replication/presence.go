package replication

import (
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

// maxPresenceBlobs bounds the work of one call of Presences.
const maxPresenceBlobs = 32 << 10

// Presence is what this node has of one entry of a directory.
type Presence struct {
	Pinned bool
	// Counted is false for all but a regular file, and for one that would take long to count.
	Counted           bool
	Bytes, LocalBytes int64
}

var errUncounted = errors.New("too many blobs to count")

// Presences is a cheap Locate for many paths: it asks no other node, and walks no tree.
// A path that leads nowhere has a zero presence.
func (s *Service) Presences(ctx context.Context, names []string) ([]Presence, error) {
	roots, err := s.pinRoots()
	if err != nil {
		return nil, err
	}
	pinned, budget := coverageOf(within(s.view, roots)), maxPresenceBlobs
	list := make([]Presence, len(names))
	for i, name := range names {
		n, err := s.view.Resolve(name)
		if err != nil {
			continue
		}
		if n.IsRegular() {
			list[i] = s.count(ctx, n, &budget)
		}
		if list[i].Pinned, err = pinned.covers(s.view, n.In, n.Ino); err != nil {
			return nil, err
		}
	}
	return list, ctx.Err()
}

func (s *Service) count(ctx context.Context, n meta.Located, budget *int) Presence {
	_, v, err := current(s.view, n.In, n.Ino)
	p := Presence{Bytes: v.Recipe.DataBytes()}
	if err != nil || v.Recipe.IsInline() {
		return Presence{Counted: err == nil, Bytes: p.Bytes, LocalBytes: p.Bytes}
	}
	err = v.Recipe.Blobs(ctx, localGetter{s.store}, chunk.Recipe{}, func(blob chunk.Hash, bytes int64) error {
		if *budget--; *budget < 0 {
			return errUncounted
		}
		found, err := s.has(blob)
		if found {
			p.LocalBytes += bytes
		}
		return err
	})
	// What lies below a missing node of the recipe cannot be read here either.
	p.Counted = err == nil || errors.Is(err, blobstore.ErrNotFound)
	return p
}
