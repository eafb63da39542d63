package cpaxos

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/codec"
)

const (
	floorName = "floor"
	// upkeepRequests is how many deletions or copies one bucket gets at once.
	upkeepRequests = 8
)

// floor names a snapshot whose parts are all on a majority. Each bucket's only rises.
type floor struct {
	Position
	id    uint64 // tells apart those of one slot
	bytes uint64
}

func (f *floor) code(c *codec.Codec) {
	f.Code(c)
	codec.Uint(c, &f.id)
	codec.Uint(c, &f.bytes)
}

// prefix is that of the snapshot's parts. Floors are ordered as their prefixes are.
func (f floor) prefix() string { return fmt.Sprintf("%s%016x-%016x/", snapshotPrefix, f.slot, f.id) }

func (f floor) above(o floor) bool { return f.prefix() > o.prefix() }

func (r *remote) readFloor(ctx context.Context) (f floor, v bucket.Version, err error) {
	o, err := r.Get(ctx, floorName, bucket.Whole)
	if err == nil {
		_, err = unframe(o.Data, f.code)
	}
	if errors.Is(err, bucket.ErrNotFound) {
		return f, "", nil
	} else if err != nil {
		return floor{}, o.Version, fmt.Errorf("%s: %w", floorName, err)
	}
	return f, o.Version, nil
}

func (r *remote) raiseFloor(ctx context.Context, to floor) error {
	for range maxTries {
		f, version, err := r.readFloor(ctx)
		if errors.Is(err, bucket.ErrDamaged) {
			err = nil // it is then as if the bucket had been emptied
		}
		if err != nil || !to.above(f) {
			return err
		}
		_, err = r.Put(ctx, floorName, frame(to.code, nil), bucket.IfVersion(version))
		if !errors.Is(err, bucket.ErrConflict) && !errors.Is(err, bucket.ErrUnknown) {
			return err
		}
	}
	return errContended
}

// readFloor returns the highest floor. It hears more than a majority if it can,
// since one of those may be new and not yet filled in.
func (l *Log) readFloor(ctx context.Context) (highest floor, err error) {
	q := l.quorums.majority
	err = ask(ctx, l, l.rank(reading).plan(q, 0).toAll(q), func(_ context.Context, r *remote) (floor, error) {
		f, _, err := r.readFloor(l.alive)
		return f, err
	}, func(_ int, f floor) bool {
		if f.above(highest) {
			highest = f
		}
		return false
	})
	return highest, err
}

// raiseFloor returns once a majority has that floor or a higher one.
func (l *Log) raiseFloor(ctx context.Context, to floor) error {
	q := l.quorums.majority
	return ask(ctx, l, l.rank(writing).plan(q, 0).toAll(q), func(_ context.Context, r *remote) (struct{}, error) {
		return struct{}{}, r.raiseFloor(l.alive, to)
	}, atLeast(q))
}

// Trim deletes the slots up to a number, or up to the floor if that is lower, and
// all snapshots before the latest. A bucket that is away is left for the next time.
func (l *Log) Trim(ctx context.Context, through uint64) error {
	f, err := l.readFloor(ctx)
	if err != nil || f.slot == 0 {
		return err
	}
	// Its publisher may have crashed after telling one bucket. Once a majority has
	// it, whoever misses what is deleted here finds this floor, or a higher one.
	if err := l.raiseFloor(ctx, f); err != nil {
		return err
	}
	failures := l.each(func(r *remote) error {
		if err := r.deleteBefore(ctx, markPrefix, markName(min(through, f.slot)+1)); err != nil {
			return err
		}
		return r.deleteBefore(ctx, snapshotPrefix, f.prefix())
	})
	if len(failures) >= l.quorums.majority {
		return fmt.Errorf("%w: %w", ErrNoQuorum, errors.Join(failures...))
	}
	return nil
}

// each works on all buckets at once, to the end, and returns the errors.
func (l *Log) each(work func(*remote) error) (failures []error) {
	var jobs []*future[struct{}]
	for _, r := range l.remotes {
		jobs = append(jobs, start(l, func() (struct{}, error) { return struct{}{}, work(r) }))
	}
	for _, job := range jobs {
		if <-job.done; job.err != nil {
			failures = append(failures, job.err)
		}
	}
	return failures
}

func (r *remote) deleteBefore(ctx context.Context, prefix, kept string) error {
	deletions, ctx := errgroup.WithContext(ctx)
	deletions.SetLimit(upkeepRequests)
	for e, err := range bucket.All(ctx, r, prefix, "") {
		if err != nil || e.Name >= kept {
			return errors.Join(deletions.Wait(), err)
		}
		deletions.Go(func() error { return r.Delete(ctx, e.Name) })
	}
	return deletions.Wait()
}
