package bucket

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"
)

// Retries are for blips. An outage is the caller's business: it has other buckets.
const (
	maxTries    = 6
	firstPause  = 40 * time.Millisecond
	retryWithin = 4 * time.Second // but for the first retry, which a stall gets too
)

type retrying struct {
	store Store
	down  atomic.Bool // the last call ran out of tries, so the next gets only one
}

// Retrying returns a store that rides out brief trouble. A put or a delete that
// succeeds at a later try may still arrive once more, from an earlier one.
func Retrying(s Store) Store { return &retrying{store: s} }

func transient(err error) bool { return errors.Is(err, ErrUnavailable) || errors.Is(err, ErrUnknown) }

func (r *retrying) retry(ctx context.Context, try func() error) error {
	began, wasDown := time.Now(), r.down.Load()
	for tries := 1; ; tries++ {
		err := try()
		if !transient(err) {
			r.down.Store(false)
			return err
		} else if ctx.Err() != nil {
			return err
		}
		pause := firstPause << (tries - 1)
		pause = pause/2 + rand.N(pause)
		if p, ok := errors.AsType[problem](err); ok {
			pause = max(pause, p.wait)
		}
		if wasDown || tries == maxTries || pause > retryWithin || tries > 1 && time.Since(began)+pause > retryWithin {
			r.down.Store(true)
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", err, ctx.Err())
		}
	}
}

func (r *retrying) Get(ctx context.Context, name string, part Range) (o Object, err error) {
	err = r.retry(ctx, func() error {
		o, err = r.store.Get(ctx, name, part)
		return err
	})
	return o, err
}

func (r *retrying) List(ctx context.Context, prefix, after string) (p Page, err error) {
	err = r.retry(ctx, func() error {
		p, err = r.store.List(ctx, prefix, after)
		return err
	})
	return p, err
}

func (r *retrying) Delete(ctx context.Context, name string) error {
	var d doubt
	return d.cloud(r.retry(ctx, func() error { return d.note(r.store.Delete(ctx, name)) }))
}

// Put never takes a conflict at face value after a try that may have had its
// effect, since the conflict may be with that very try. It looks at the object.
func (r *retrying) Put(ctx context.Context, name string, data []byte, c Condition) (v Version, err error) {
	var d doubt
	err = r.retry(ctx, func() error {
		v, err = r.store.Put(ctx, name, data, c)
		if d.note(err) == nil || !d.raised || !c.Checked || !errors.Is(err, ErrUnknown) && !errors.Is(err, ErrConflict) {
			return err
		}
		found, readErr := r.store.Get(ctx, name, Whole)
		switch {
		case readErr != nil && !errors.Is(readErr, ErrNotFound):
			return readErr
		case readErr == nil && bytes.Equal(found.Data, data):
			v = found.Version
			return nil
		case c.Holds(found.Version):
			return err
		}
		return ErrConflict // but ours may have come first, and been written over
	})
	return v, d.cloud(err)
}

// doubt remembers that some try may have had its effect.
type doubt struct{ raised bool }

func (d *doubt) note(err error) error {
	d.raised = d.raised || errors.Is(err, ErrUnknown)
	return err
}

// cloud keeps a later try's error from promising that nothing happened.
func (d *doubt) cloud(err error) error {
	if err == nil || !d.raised || errors.Is(err, ErrUnknown) {
		return err
	}
	for _, cause := range []error{context.Canceled, context.DeadlineExceeded} {
		if errors.Is(err, cause) {
			return fmt.Errorf("%w: %w", ErrUnknown, cause)
		}
	}
	return fmt.Errorf("%w: %s", ErrUnknown, err.Error())
}
