package packs

import (
	"context"
	"encoding/binary"
	"errors"
	"sync"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// Why collection N takes nothing that is needed, however long anybody sleeps. The container
// has logged N before the collector reads its recipes, and from then on turns back older receipts.
//
//   - A recipe that committed before that is read, and its blobs are not dropped.
//   - One that commits later has a receipt of N or more, so its writer's catalogue had begun N.
//     It may have seen a blob there when N was over, which drops nothing however late its
//     commands arrive; or when the blob had been added or vouched for in N, which passes it over.
//   - Or else the blob is in a new pack, named for the receipt's collection, whose command is
//     ahead of the op. That is refused only once the catalogue has begun a later one. The
//     catalogue begins none before the container, so then the op is turned back as well.
//   - A blob moves only to a pack that outlives as much or that every bucket has, in the
//     command that enters that pack. A pack leaves the catalogue only with its last blob.
//   - An object is deleted only if some state of the catalogue lacked its pack, and had begun
//     a later collection than the one in the pack's name. From that state on, the pack is
//     refused. So a delete is harmless whenever it arrives, and a writer whose upload it
//     hits finds no entry, and uploads again under a new name.
//   - A stand-in is deleted only once its pack has had all its shards, and never counts again.
//
// A reader takes no part. If it misses a pack, it reads the log and looks again.

// maxMarks take about 64 MiB. A catalogue with more blobs is swept a range of names at a time.
const maxMarks = 2 << 20

// Sweep is a collection. The container must have logged it.
type Sweep struct {
	Collection uint64
	// Needed visits, perhaps concurrently, every blob of a state of the container that has the
	// collection's number. It fails if it cannot. It may be called several times.
	Needed func(visit func(chunk.Hash)) error
	// Thorough has packs rewritten for less gain.
	Thorough bool

	limit int64 // of marks, if not the usual
}

// Swept is what came of a Sweep.
type Swept struct {
	Blobs      int64 // that were given up
	FreedBytes int64 // in all the buckets together
	// Spared are blobs that no recipe has, but that another node is still adding to.
	Spared int64
}

// Sweep gives up the blobs that nothing needs, rewrites the packs that are mostly dead, and
// deletes the objects that are of no pack. It does what it can without a bucket that is out of
// reach, and then fails. It fails with blobstore.ErrSuperseded if a later collection has begun.
func (s *Store) Sweep(ctx context.Context, order Sweep) (Swept, error) {
	w := sweeper{Sweep: order, s: s}
	h, err := s.head()
	if err == nil && h.collection < order.Collection {
		if err = s.commit(ctx, &begin{order.Collection}); err == nil {
			h, err = s.head()
		}
	}
	if err == nil && h.collection == order.Collection && h.sweeping {
		err = w.dropUnneeded(ctx, h.blobs)
	}
	if err == nil {
		h, err = s.head()
	}
	if err != nil {
		return w.Swept, err
	} else if h.collection != order.Collection {
		return w.Swept, blobstore.ErrSuperseded
	}
	up, _, errs := s.probe(ctx, s.all())
	var writtenBytes int64
	if up == s.all() { // or else the new packs would outlive less
		writtenBytes, err = s.rewrite(ctx, order)
	}
	deletedBytes, failure := s.deleteStrays(ctx, up)
	w.FreedBytes = max(deletedBytes-writtenBytes, 0)
	return w.Swept, errors.Join(append(errs, err, failure)...)
}

type sweeper struct {
	Sweep
	Swept
	s *Store

	spared map[packID]bool
	batch  []chunk.Hash
}

// headOf stands for a name. Two that begin alike can only keep garbage.
func headOf(blob chunk.Hash) uint64 { return binary.BigEndian.Uint64(blob[:]) }

func (w *sweeper) dropUnneeded(ctx context.Context, blobs int64) error {
	if w.limit == 0 {
		w.limit = maxMarks
	}
	const firstBytes = 256
	step := max(firstBytes/int(blobs/w.limit+1), 1)
	for first := 0; first < firstBytes; first += step {
		if err := w.dropBetween(ctx, first, first+step); err != nil {
			return err
		}
	}
	return w.flush(ctx, true)
}

// dropBetween deals with the names whose first byte is in a range.
func (w *sweeper) dropBetween(ctx context.Context, first, end int) error {
	var mu sync.Mutex
	needed := map[uint64]struct{}{}
	err := w.Needed(func(blob chunk.Hash) {
		if first <= int(blob[0]) && int(blob[0]) < end {
			mu.Lock()
			defer mu.Unlock()
			needed[headOf(blob)] = struct{}{}
		}
	})
	if err == nil {
		err = w.findLongWrites()
	}
	if err != nil {
		return err
	}
	return w.s.eachEntry(chunk.Hash{byte(first)}, func(l location) (more bool, err error) {
		switch _, isNeeded := needed[headOf(l.blob)]; {
		case int(l.blob[0]) >= end:
			return false, nil
		case isNeeded, l.vouched >= w.Collection:
		case w.spared[l.pack]:
			w.Spared++
		default:
			if w.batch = append(w.batch, l.blob); len(w.batch) == maxCommandItems {
				return true, w.flush(ctx, false)
			}
		}
		return true, ctx.Err()
	})
}

// findLongWrites spares the packs of other nodes' writes that have got on since the last
// collection began. Safety does not need that, but a write of hours might never end without.
func (w *sweeper) findLongWrites() error {
	since := map[ident.Node]uint64{}
	var err error
	for from := []byte{uploadKey}; from != nil && err == nil; {
		err = w.s.read(func(c *catalogue) {
			from = c.page(uploadKey, from, func(key, value []byte) {
				if u := (upload{}); c.decode(key, value, u.code) && u.last+1 >= w.Collection {
					since[ident.Node(binary.BigEndian.Uint64(key[1:]))] = u.since
				}
			})
		})
	}
	if delete(since, w.s.config.Self); err != nil || len(since) == 0 {
		return err
	}
	packs, err := w.s.packsThat(func(p pack) bool {
		first, writing := since[p.writer]
		return writing && p.id.collection() >= first
	})
	w.spared = map[packID]bool{}
	for _, p := range packs {
		w.spared[p.id] = true
	}
	return err
}

func (w *sweeper) flush(ctx context.Context, last bool) error {
	batch := w.batch
	w.batch = nil
	if err := w.s.commit(ctx, &drop{w.Collection, batch, last}); err != nil {
		return err
	}
	var superseded bool
	err := w.s.read(func(c *catalogue) {
		superseded = c.collection != w.Collection
		for _, blob := range batch {
			if _, kept := c.locate(blob); !kept {
				w.Blobs++
			}
		}
	})
	if err == nil && superseded {
		return blobstore.ErrSuperseded
	}
	return err
}
