package packs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bucket"
)

const (
	// Neighbours share a request if little lies between them, up to a size that soon arrives.
	maxGapBytes  = 64 << 10
	maxSpanBytes = 2 << 20
	fetchStreams = 8
)

// Fetch gives each blob to deliver, packed as by blobstore and checked against its name, or
// else why it cannot be had, which as a rule is ErrLost or ErrUnreachable. The calls come one at a time.
//
// A blob that is not where the catalogue says may have been moved, and one that is not
// in it may be new. So before it gives up on one, it catches up with the log.
func (s *Store) Fetch(ctx context.Context, blobs []chunk.Hash, deliver func(blob chunk.Hash, packed []byte, err error)) {
	f := fetch{s: s, deliver: deliver, wanted: map[chunk.Hash]*attempt{}}
	for _, blob := range blobs {
		f.wanted[blob] = &attempt{err: ErrLost}
	}
	var err error
	for current := false; len(f.wanted) > 0 && err == nil; current = true {
		var found []location
		if found, err = f.locate(current); err == nil {
			f.readAll(ctx, found)
		}
		if len(f.wanted) > 0 && err == nil {
			err = s.catchUp(ctx)
		}
	}
	for blob := range f.wanted {
		deliver(blob, nil, err)
	}
}

type fetch struct {
	s       *Store
	deliver func(chunk.Hash, []byte, error)

	mu     sync.Mutex
	wanted map[chunk.Hash]*attempt
}

// attempt is where a blob was last looked for, and what came of that.
type attempt struct {
	in   packID
	held holdings
	err  error
}

// locate returns the blobs for which the catalogue has something new to try. If it is
// current, the others are given up.
func (f *fetch) locate(current bool) (found []location, _ error) {
	var hopeless []chunk.Hash
	err := f.s.read(func(c *catalogue) {
		for blob, last := range f.wanted {
			switch l, known := c.locate(blob); {
			case known && (l.pack != last.in || l.in.held[whole]&^last.held[whole]|l.in.held[shard]&^last.held[shard] != 0):
				found, last.in, last.held = append(found, l), l.pack, l.in.held
			case current:
				if hopeless = append(hopeless, blob); !known {
					last.err = ErrLost
				}
			}
		}
	})
	if err != nil {
		return nil, err
	}
	for _, blob := range hopeless {
		f.deliver(blob, nil, f.wanted[blob].err)
		delete(f.wanted, blob)
	}
	return found, nil
}

func byPosition(a, b location) int {
	return cmp.Or(bytes.Compare(a.pack[:], b.pack[:]), cmp.Compare(a.offset, b.offset))
}

func (l location) end() int64 { return l.offset + l.length }

func (f *fetch) readAll(ctx context.Context, found []location) {
	slices.SortFunc(found, byPosition)
	var reads errgroup.Group
	reads.SetLimit(fetchStreams)
	for len(found) > 0 {
		first, n := found[0], 1
		for n < len(found) && found[n].pack == first.pack &&
			found[n].offset-found[n-1].end() <= maxGapBytes && found[n].end()-first.offset <= maxSpanBytes {
			n++
		}
		span := found[:n]
		found = found[n:]
		reads.Go(func() error {
			f.readSpan(ctx, span)
			return nil
		})
	}
	_ = reads.Wait()
}

// readSpan reads neighbours in a pack.
func (f *fetch) readSpan(ctx context.Context, span []location) {
	first, left := span[0], slices.Clone(span)
	r := bucket.Range{Offset: first.offset, Length: span[len(span)-1].end() - first.offset}
	err := f.s.readRange(ctx, first.in, r, func(data []byte) bool {
		left = slices.DeleteFunc(left, func(l location) bool { return f.accept(l, data[l.offset-r.Offset:][:l.length]) })
		return len(left) == 0
	})
	// Damage anywhere in a range fails all of it.
	if half := len(left) / 2; errors.Is(err, bucket.ErrDamaged) && half > 0 {
		f.readSpan(ctx, left[:half])
		f.readSpan(ctx, left[half:])
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, l := range left {
		f.wanted[l.blob].err = err
	}
}

func (f *fetch) accept(l location, record []byte) bool {
	blob, packed, rest, err := cutRecord(record)
	if err != nil || blob != l.blob || len(rest) > 0 {
		f.s.doubts.add(l.pack)
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.wanted, blob)
	f.deliver(blob, packed, nil)
	return true
}
