package packs

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

const deleteStreams = 8

// isStray reports whether nobody counts on an object, nor ever will. See sweep.go.
func (c *catalogue) isStray(id packID, f form) bool {
	p, found := c.pack(id)
	if found {
		return f != p.owed() && p.lacking() == 0
	}
	return id.collection() < c.collection
}

// deleteStrays lists some buckets, and deletes dead packs, stand-ins that have served, and
// the uploads of writers that crashed. It also reports what should have been there.
func (s *Store) deleteStrays(ctx context.Context, from places) (int64, error) {
	var deletedBytes atomic.Int64
	errs := s.onEach(from, func(t *site) error {
		life, err := t.life(ctx)
		if err != nil {
			return err
		}
		unseen, err := t.deleteStrays(ctx, &deletedBytes)
		r := report{}
		r.lives[t.place] = life
		for batch := range slices.Chunk(unseen, maxCommandItems) {
			r.findings = batch
			err = cmp.Or(err, s.commit(ctx, &r))
		}
		return err
	})
	return deletedBytes.Load(), errors.Join(errs...)
}

func (t *site) deleteStrays(ctx context.Context, deletedBytes *atomic.Int64) (unseen []finding, _ error) {
	// Only what was recorded before the listing began is sure to be in it.
	expected := map[packID]holdings{}
	_, err := t.s.packsThat(func(p pack) bool {
		expected[p.id] = holdings{p.held[whole] & only(t.place), p.held[shard] & only(t.place)}
		return false
	})
	if err != nil {
		return nil, err
	}
	deletes, ctx := errgroup.WithContext(ctx)
	deletes.SetLimit(deleteStreams)
	for object, err := range bucket.All(ctx, t, packsPrefix, "") {
		id, f, ours := parseName(object.Name)
		var stray bool
		if ours {
			err = t.s.read(func(c *catalogue) { stray = c.isStray(id, f) })
		}
		if err != nil {
			return nil, cmp.Or(deletes.Wait(), err)
		}
		if held, found := expected[id]; ours && found {
			held[f] = 0
			expected[id] = held
		}
		if stray {
			deletes.Go(func() error {
				err := t.Delete(ctx, object.Name)
				if err == nil {
					deletedBytes.Add(object.Bytes)
				}
				return err
			})
		}
	}
	for id, held := range expected {
		if held != (holdings{}) {
			unseen = append(unseen, finding{id: id, hasLost: held})
		}
	}
	return unseen, deletes.Wait()
}
