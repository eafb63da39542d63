package packs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

// source is what a range of a pack can be had from: a whole copy, the shards that
// have that range, or enough shards to rebuild it.
type source struct {
	form form
	from places
}

// piece is the part of a range that is in one data shard.
type piece struct {
	place int
	bucket.Range
}

func (p pack) pieces(r bucket.Range) (pieces []piece) {
	size := p.objectBytes(shard)
	for at, end := r.Offset, r.Offset+r.Length; at < end; {
		length := min(end-at, size-at%size)
		pieces, at = append(pieces, piece{int(at / size), bucket.Range{Offset: at % size, Length: length}}), at+length
	}
	return pieces
}

// sources lists every way to a range, also through objects that the catalogue does not
// know of: one that it has given up as damaged may be good in this part.
func (p pack) sources(r bucket.Range) (sources []source) {
	for place := range p.everywhere().each() {
		sources = append(sources, source{whole, only(place)})
	}
	if p.owed() == whole {
		return sources
	}
	var direct places
	for _, piece := range p.pieces(r) {
		direct |= only(piece.place)
	}
	sources = append(sources, source{shard, direct})
	for set := range p.everywhere() {
		if set.count() == int(p.data) && direct&^set != 0 {
			sources = append(sources, source{shard, set})
		}
	}
	return sources
}

// reading is the search for one range of a pack.
type reading struct {
	s *Store
	p pack
	r bucket.Range

	mu      sync.Mutex
	gets    map[request]*reply // which sources share
	pending [maxPlaces]int
	failed  holdings
	unheard error
	damage  error
}

type request struct {
	place int
	form  form
	bucket.Range
}

type reply struct {
	done chan struct{}
	data []byte
	err  error
}

// readRange gives a range of a pack to accept, from the best source and then from others,
// until that says that it has enough. It moves on when a source fails, and also when one
// keeps it waiting; that one may still deliver first.
func (s *Store) readRange(ctx context.Context, p pack, r bucket.Range, accept func([]byte) (enough bool)) error {
	if err := allow(ctx, s.config.Download, r.Length); err != nil {
		return err
	}
	rd := &reading{s: s, p: p, r: r, gets: map[request]*reply{}}
	ctx, cancel := context.WithCancel(ctx)
	var tries sync.WaitGroup
	defer tries.Wait()
	defer cancel()
	sources := p.sources(r)
	results := make(chan []byte, len(sources))
	for open := 0; ; {
		var overdue <-chan time.Time
		sources = slices.DeleteFunc(sources, rd.hasFailed)
		if len(sources) > 0 {
			next := slices.MinFunc(sources, rd.ranking())
			sources = slices.DeleteFunc(sources, func(other source) bool { return other == next })
			tries.Go(func() { results <- rd.try(ctx, next) })
			open, overdue = open+1, time.After(rd.patience(next))
		} else if open == 0 {
			return rd.verdict(ctx)
		}
		select {
		case data := <-results:
			if open--; data != nil && accept(data) {
				return nil
			}
		case <-overdue:
			rd.shunPending()
		}
	}
}

func (rd *reading) hasFailed(src source) bool {
	rd.mu.Lock()
	defer rd.mu.Unlock()
	return src.from&rd.failed[src.form] != 0
}

// ranking prefers what is known to be there, then buckets that are well, few, and near.
func (rd *reading) ranking() func(a, b source) int {
	shunned := rd.s.shunned(reads)
	var roundTrips [maxPlaces]time.Duration
	for place, t := range rd.s.sites {
		roundTrips[place] = t.Status().RoundTrip
	}
	farthest := func(src source) (d time.Duration) {
		for place := range src.from.each() {
			d = max(d, roundTrips[place])
		}
		return d
	}
	return func(a, b source) int {
		return cmp.Or(
			cmp.Compare((a.from&^rd.p.held[a.form]).count(), (b.from&^rd.p.held[b.form]).count()),
			cmp.Compare((a.from&shunned).count(), (b.from&shunned).count()),
			cmp.Compare(a.from.count(), b.from.count()),
			cmp.Compare(farthest(a), farthest(b)),
		)
	}
}

func (rd *reading) patience(src source) (d time.Duration) {
	for place := range src.from.each() {
		d = max(d, rd.s.sites[place].patience(rd.r.Length))
	}
	return d
}

func (rd *reading) shunPending() {
	rd.mu.Lock()
	defer rd.mu.Unlock()
	for place, t := range rd.s.sites {
		if rd.pending[place] > 0 {
			t.standing[reads].shun()
		}
	}
}

func (rd *reading) verdict(ctx context.Context) error {
	err := ErrLost
	if rd.unheard != nil {
		err = fmt.Errorf("%w: %v", ErrUnreachable, rd.unheard) //nolint:errorlint // a bucket's timeout is not the caller's
	}
	if rd.damage != nil {
		err = fmt.Errorf("%w: %w", err, rd.damage)
	}
	return cmp.Or(ctx.Err(), err)
}

// try returns the range, or nil.
func (rd *reading) try(ctx context.Context, src source) (data []byte) {
	if src.form == whole {
		for place := range src.from.each() {
			data, _ = rd.get(ctx, request{place, whole, rd.r})
		}
		return data
	}
	pieces := rd.p.pieces(rd.r)
	shards, errs := make([][][]byte, len(pieces)), make([]error, len(pieces)*maxPlaces)
	var gets sync.WaitGroup
	for i, piece := range pieces {
		from := src.from
		if shards[i] = make([][]byte, rd.p.width); from.has(piece.place) {
			from = only(piece.place)
		}
		for place := range from.each() {
			gets.Go(func() { shards[i][place], errs[i*maxPlaces+place] = rd.get(ctx, request{place, shard, piece.Range}) })
		}
	}
	if gets.Wait(); errors.Join(errs...) != nil {
		return nil
	}
	for i, piece := range pieces {
		if rd.p.erasure().Recover(shards[i], piece.place) != nil {
			return nil
		}
		data = append(data, shards[i][piece.place]...)
	}
	return data
}

func (rd *reading) get(ctx context.Context, q request) ([]byte, error) {
	rd.mu.Lock()
	r, asked := rd.gets[q]
	if !asked {
		r = &reply{done: make(chan struct{})}
		rd.gets[q] = r
		rd.pending[q.place]++
	}
	rd.mu.Unlock()
	if !asked {
		r.data, r.err = rd.s.sites[q.place].get(ctx, rd.p.id.name(q.form), q.Range)
		rd.note(q, r.err)
		close(r.done)
	}
	<-r.done
	return r.data, r.err
}

func (rd *reading) note(q request, err error) {
	rd.mu.Lock()
	defer rd.mu.Unlock()
	if rd.pending[q.place]--; err == nil {
		return
	}
	if errors.Is(err, bucket.ErrDamaged) {
		rd.damage = err
	}
	switch rd.failed[q.form] |= only(q.place); {
	case !missing(err):
		rd.unheard = err
		rd.failed[whole], rd.failed[shard] = rd.failed[whole]|only(q.place), rd.failed[shard]|only(q.place)
	case rd.p.held[q.form].has(q.place):
		rd.s.doubts.add(rd.p.id)
	}
}
