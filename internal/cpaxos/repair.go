package cpaxos

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

// Repair lets a bucket that is new or has lost votes vote again, by appending an empty
// entry, and copies to each bucket what it lacks of the snapshot and the slots after
// that. The position is any that the caller has reached. If some bucket is out of
// reach, Repair does what it can for the others, and returns that one's error.
func (l *Log) Repair(ctx context.Context, at Position) error {
	at, err := l.admit(ctx, at)
	if err == nil {
		err = l.secure(ctx, at, at.slot)
	}
	return errors.Join(err, l.fill(ctx)) // what is left is worth copying even if nothing can commit
}

func (l *Log) fill(ctx context.Context) error {
	f, err := l.readFloor(ctx)
	if err != nil {
		return err
	}
	var held [maxBuckets]map[string]bool
	failures := l.each(func(r *remote) (err error) {
		held[r.place], err = r.inventory(ctx, f)
		return err
	})
	all := map[string]bool{}
	for _, names := range held {
		maps.Copy(all, names)
	}
	names := slices.Sorted(maps.Keys(all))
	return errors.Join(append(failures, l.each(func(to *remote) error {
		if held[to.place] == nil {
			return nil
		}
		copies, copying := errgroup.WithContext(ctx)
		copies.SetLimit(upkeepRequests)
		for _, name := range names {
			if !held[to.place][name] && copying.Err() == nil {
				copies.Go(func() error { return l.copyTo(copying, to, name) })
			}
		}
		if err := errors.Join(copies.Wait(), ctx.Err()); err != nil || f.slot == 0 {
			return err
		}
		return to.raiseFloor(ctx, f)
	})...)...)
}

// inventory returns the names of the floor's parts and of the marks after it.
func (r *remote) inventory(ctx context.Context, f floor) (map[string]bool, error) {
	names := map[string]bool{}
	for prefix, after := range map[string]string{f.prefix(): "", markPrefix: markName(f.slot)} {
		for e, err := range bucket.All(ctx, r, prefix, after) {
			if err != nil {
				return nil, err
			}
			names[e.Name] = true
		}
	}
	return names, nil
}

func (l *Log) copyTo(ctx context.Context, to *remote, name string) error {
	var failures []error
	for _, d := range l.rank(reading) {
		if d.place == to.place {
			continue
		}
		o, err := found(l.remotes[d.place].Get(ctx, name, bucket.Whole))
		if o != nil {
			return to.create(ctx, name, o.Data)
		}
		failures = append(failures, err)
	}
	// With no error, it has been trimmed meanwhile.
	if err := errors.Join(failures...); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}
