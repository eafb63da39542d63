package cpaxos

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

// found turns the absence of an object into an answer.
func found(o bucket.Object, err error) (*bucket.Object, error) {
	switch {
	case errors.Is(err, bucket.ErrNotFound):
		return nil, nil
	case err != nil:
		return nil, err
	}
	return &o, nil
}

// reach is how far a fetch goes for a copy.
type reach bool

const (
	nearest    reach = false // the first bucket to answer has the last word
	everywhere reach = true
)

// fetch returns the nearest valid copy of an object that never changes, or nil. It
// writes that over the damaged ones that it met.
func (l *Log) fetch(ctx context.Context, name string, far reach, likelyBytes int, valid func([]byte) error) (data []byte, err error) {
	p := l.rank(reading).plan(1, likelyBytes)
	if far == everywhere {
		p.least = l.quorums.majority // fewer cannot say that there is none
	}
	var damaged [maxBuckets]atomic.Bool
	err = ask(ctx, l, p, func(ctx context.Context, r *remote) (*bucket.Object, error) {
		o, err := found(r.Get(ctx, name, bucket.Whole))
		if o != nil {
			err = valid(o.Data)
		}
		damaged[r.place].Store(errors.Is(err, bucket.ErrDamaged))
		return o, err
	}, func(_ int, o *bucket.Object) bool {
		if o != nil {
			data = o.Data
		}
		return o != nil || far == nearest
	})
	for place, r := range l.remotes {
		if good := data; good != nil && damaged[place].Load() {
			l.work.Go(func() { _, _ = r.Put(l.alive, name, good, bucket.Always) }) // or the next reader will
		}
	}
	return data, err
}

// create stores an object that never changes, unless it is there.
func (r *remote) create(ctx context.Context, name string, data []byte) error {
	_, err := r.Put(ctx, name, data, bucket.IfAbsent)
	if errors.Is(err, bucket.ErrConflict) {
		return nil
	}
	return err
}

// spread creates an object in every bucket, and returns when a majority has it.
func (l *Log) spread(ctx context.Context, name string, data []byte) error {
	q := l.quorums.majority
	return ask(ctx, l, l.rank(writing).plan(q, len(data)).toAll(q), func(_ context.Context, r *remote) (struct{}, error) {
		return struct{}{}, r.create(l.alive, name, data)
	}, atLeast(q))
}
