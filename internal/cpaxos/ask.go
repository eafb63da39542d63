package cpaxos

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

// ask runs one round: it calls buckets as planned, and hands their answers to
// take, one at a time, until that has enough. It turns to one more bucket whenever
// one fails, is overdue, or has answered in vain. With nobody left to turn to, it
// is content with the plan's least, and does not wait for those that are overdue.
//
// A call's context ends with the round.
func ask[T any](ctx context.Context, l *Log, p plan,
	call func(context.Context, *remote) (T, error), take func(place int, answer T) (enough bool),
) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	round, cancel := context.WithCancel(ctx)
	defer cancel()
	type reply struct {
		place  int
		answer T
		err    error
	}
	replies, awaited, rest := make(chan reply, len(p.order)), map[int]bool{}, p.order
	launch := func(delay time.Duration) {
		place := rest[0].place
		rest, awaited[place] = rest[1:], true
		l.work.Go(func() {
			if delay > 0 && sleep(round, delay) != nil {
				return
			}
			answer, err := call(round, l.remotes[place])
			replies <- reply{place, answer, err}
		})
	}
	for range p.first {
		launch(p.delays[rest[0].place])
	}

	timer := time.NewTimer(p.patience)
	defer timer.Stop()
	var failures []error
	answers, late := 0, false
	for {
		another := false
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-timer.C:
			for place := range awaited {
				l.remotes[place].distrust()
			}
			another, late = true, true
		case r := <-replies:
			delete(awaited, r.place)
			switch {
			case errors.Is(r.err, ErrNewerFormat):
				return r.err
			case r.err != nil:
				failures, another = append(failures, r.err), true
			case take(r.place, r.answer):
				return nil
			default:
				answers++
				another = answers >= p.first
			}
		}

		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case another && len(rest) > 0:
			launch(0)
			late = false
			timer.Reset(p.patience)
		case answers >= p.least && (late || len(awaited) == 0):
			return nil
		case len(awaited) == 0:
			return fmt.Errorf("%w: %w", ErrNoQuorum, errors.Join(failures...))
		}
	}
}

// atLeast is a take that only counts.
func atLeast(n int) func(int, struct{}) bool {
	return func(int, struct{}) bool {
		n--
		return n <= 0
	}
}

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

// fetch returns the nearest valid copy of an object that never changes, or nil.
func (l *Log) fetch(ctx context.Context, name string, far reach, likelyBytes int, valid func([]byte) error) (data []byte, err error) {
	p := l.rank(reading).plan(1, likelyBytes)
	if far == everywhere {
		p.least = l.quorums.majority // fewer cannot say that there is none
	}
	err = ask(ctx, l, p, func(ctx context.Context, r *remote) (*bucket.Object, error) {
		o, err := found(r.Get(ctx, name, bucket.Whole))
		if o != nil {
			err = valid(o.Data)
		}
		return o, err
	}, func(_ int, o *bucket.Object) bool {
		if o != nil {
			data = o.Data
		}
		return o != nil || far == nearest
	})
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
