package packs

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bucket"
)

const (
	// Once a majority has a pack, the others get twice as long as that took, and this much more.
	stragglerGrace = 2 * time.Second
	// slowestBytesPerSecond is the rate down to which a put that has yet to fail counts as progress.
	slowestBytesPerSecond = 8 << 10
)

// draft is a pack in memory.
type draft struct {
	data    []byte
	records []record
	// busyUntil is how long it counts as being on its way, in Unix nanoseconds.
	busyUntil atomic.Int64
}

func (d *draft) add(blob chunk.Hash, packed []byte) {
	if d.data == nil {
		d.data = []byte{version}
	}
	d.data = appendRecord(d.data, blob, packed)
	d.records = append(d.records, record{blob, int64(recordHeaderBytes + len(packed))})
}

func (s *Store) isFull(d *draft) bool {
	return len(d.data) >= s.packBytes || len(d.records) >= maxPackBlobs
}

func (d *draft) busyFor(span time.Duration) { d.busyUntil.Store(time.Now().Add(span).UnixNano()) }

// upload makes a draft durable, and returns the command that offers it to the catalogue.
//
// Every bucket that is well takes its part. If one does not, a coded pack goes whole to all
// the others, since their shards alone would outlive less. It takes a majority at least.
func (s *Store) upload(ctx context.Context, d *draft) (*add, error) {
	p := pack{bytes: int64(len(d.data)), data: 1, width: uint8(len(s.sites))}
	if p.bytes >= minCodedBytes {
		p.data = uint8(s.config.DataShards)
	}
	h, err := s.head()
	if err != nil {
		return nil, err
	}
	p.id = newPackID(h.collection)
	a := &add{records: d.records}
	if p.owed() == shard && s.shunned(writes) == 0 {
		p.held[shard], a.lives, _ = s.spread(ctx, d, p, shard) // after a failure it goes whole
	}
	if p.lacking() != 0 {
		p.held[whole], a.lives, err = s.spread(ctx, d, p, whole)
		if took := p.held[whole].count(); took < s.majority() {
			s.withdraw(ctx, p)
			return nil, fmt.Errorf("%w: %d of %d took a pack: %w", ErrUnreachable, took, len(s.sites), err)
		}
		p.held[shard] = 0
	}
	a.pack = p
	return a, nil
}

// withdraw deletes a pack that will never be offered to the catalogue, from the buckets that
// have just taken it. What it misses waits for a collection, which needs a majority.
func (s *Store) withdraw(ctx context.Context, p pack) {
	s.onEach(p.held[whole], func(t *site) error {
		err := t.Delete(ctx, p.id.name(whole))
		if p.owed() == shard {
			err = errors.Join(err, t.Delete(ctx, p.id.name(shard)))
		}
		return err
	})
}

// spread puts a form of a pack in every bucket at once, and returns those that took it.
func (s *Store) spread(ctx context.Context, d *draft, p pack, f form) (took places, seen lives, _ error) {
	bytes := p.objectBytes(f) * int64(p.width)
	d.busyFor(24 * time.Hour)
	err := allow(ctx, s.config.Upload, bytes)
	defer d.busyFor(0)
	if d.busyFor(time.Duration(bytes) * time.Second / slowestBytesPerSecond); err != nil {
		return 0, seen, err
	}

	type outcome struct {
		place int
		life  bucket.Incarnation
		err   error
	}
	ctx, cancel := context.WithCancel(ctx)
	var puts sync.WaitGroup
	defer puts.Wait()
	defer cancel()
	outcomes, awaited, start := make(chan outcome, len(s.sites)), s.all()&^s.shunned(writes), time.Now()
	for place, object := range p.objects(d.data, f) {
		puts.Go(func() {
			life, err := s.sites[place].put(ctx, p.id.name(f), object)
			outcomes <- outcome{place, life, err}
		})
	}
	var failures []error
	var overdue <-chan time.Time
	for open := s.all(); open != 0 && (took.count() < s.majority() || open&awaited != 0); {
		select {
		case o := <-outcomes:
			if open &^= only(o.place); o.err != nil {
				if failures = append(failures, o.err); f == shard {
					return took, seen, o.err
				}
				continue
			}
			if took, seen[o.place] = took|only(o.place), o.life; took.count() == s.majority() {
				overdue = time.After(stragglerGrace + 2*time.Since(start))
			}
		case <-overdue:
			for place := range open.each() {
				s.sites[place].standing[writes].shun()
			}
			open = 0
		}
	}
	return took, seen, errors.Join(failures...)
}
