package packs

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
)

const (
	// A pack is rewritten when one part in so many is dead.
	routineDeadShare, thoroughDeadShare = 2, 16
	// Small packs are joined when there are many: each costs a request to read or to fill in.
	smallPackBytes = 256 << 10
	manySmallPacks = 16
	// maxMovedBlobs bounds the memory of one round.
	maxMovedBlobs = 256 << 10
)

// rewrite moves the live blobs of wasteful packs to new ones, in their order, and returns how
// much it has put in the buckets. A blob that cannot be read stays where it is, and so its pack.
func (s *Store) rewrite(ctx context.Context, order Sweep) (writtenBytes int64, _ error) {
	share := int64(routineDeadShare)
	if order.Thorough {
		share = thoroughDeadShare
	}
	wasteful := func(p pack) bool { return (p.bytes-p.liveBytes)*share >= p.bytes }
	small := func(p pack) bool { return p.bytes < min(smallPackBytes, int64(s.packBytes/8)) }
	victims, err := s.packsThat(func(p pack) bool {
		return p.id.collection() < order.Collection && p.spare() >= 0 && (wasteful(p) || small(p))
	})
	if len(victims) < manySmallPacks {
		victims = slices.DeleteFunc(victims, func(p pack) bool { return !wasteful(p) })
	}
	r := rewriting{s: s, draft: new(draft)}
	for len(victims) > 0 && err == nil {
		round := map[packID]bool{}
		for blobs := int64(0); len(victims) > 0 && blobs < maxMovedBlobs; victims = victims[1:] {
			round[victims[0].id], blobs = true, blobs+victims[0].liveBlobs
		}
		err = r.move(ctx, round)
	}
	if err == nil {
		err = r.flush(ctx)
	}
	return r.writtenBytes, cmp.Or(err, r.unread)
}

type rewriting struct {
	s            *Store
	draft        *draft
	writtenBytes int64
	unread       error
}

func (r *rewriting) move(ctx context.Context, packs map[packID]bool) error {
	var live []location
	err := r.s.eachEntry(chunk.Hash{}, func(l location) (bool, error) {
		if packs[l.pack] {
			live = append(live, l)
		}
		return true, ctx.Err()
	})
	slices.SortFunc(live, byPosition)
	for len(live) > 0 && err == nil {
		var batch []chunk.Hash
		for bytes := int64(0); len(live) > 0 && len(batch) < maxPackBlobs && bytes < fullPackBytes; live = live[1:] {
			batch, bytes = append(batch, live[0].blob), bytes+live[0].length
		}
		err = r.copy(ctx, batch)
	}
	return err
}

func (r *rewriting) copy(ctx context.Context, blobs []chunk.Hash) error {
	read := map[chunk.Hash][]byte{}
	r.s.Fetch(ctx, blobs, func(blob chunk.Hash, packed []byte, err error) {
		if err == nil {
			read[blob] = packed
		} else if !errors.Is(err, ErrLost) { // as is one that another collector has given up
			r.unread = err
		}
	})
	for _, blob := range blobs {
		if read[blob] == nil {
			continue
		}
		if r.draft.add(blob, read[blob]); r.s.isFull(r.draft) {
			if err := r.flush(ctx); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

func (r *rewriting) flush(ctx context.Context) error {
	d := r.draft
	if r.draft = new(draft); len(d.records) == 0 {
		return nil
	}
	a, err := r.s.upload(ctx, d)
	if err != nil {
		return err
	}
	for f, held := range a.pack.held {
		r.writtenBytes += int64(held.count()) * a.pack.objectBytes(form(f))
	}
	return r.s.commit(ctx, a)
}
