package buckettest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

// Link is one client's way to a bucket, made for simulated time. A write that
// has left arrives even if its caller gives up, as one does from a client that
// crashes. Between calls a link has timers, but no goroutines.
type Link struct {
	*weather
	store bucket.Store
}

// NewLink returns a link with no faults yet.
func NewLink(to bucket.Store, seed uint64) *Link { return &Link{newWeather(seed), to} }

func carry[T any](ctx context.Context, l *Link, write bool, call func(context.Context) (T, error)) (T, error) {
	var none T
	if ctx.Err() != nil {
		return none, fmt.Errorf("%w: %w", bucket.ErrUnavailable, ctx.Err())
	}
	f, began := l.draw(write), time.Now()
	lost := func() error {
		if write {
			return errors.Join(bucket.ErrUnknown, ctx.Err())
		}
		return errors.Join(bucket.ErrUnavailable, ctx.Err())
	}
	deliver := func() (T, error) { return call(context.WithoutCancel(ctx)) }
	later := func(d time.Duration) { time.AfterFunc(d, func() { _, _ = deliver() }) }

	if !sleep(ctx, f.there) {
		if write && (f.arrives || f.echoes) {
			later(f.there - time.Since(began))
		}
		return none, lost()
	}
	result, err := none, bucket.ErrUnavailable
	if f.arrives {
		result, err = deliver()
	} else if f.refused {
		err = bucket.ErrRefused
	}
	if f.echoes {
		later(f.wait() + f.echoAfter)
	}
	if !sleep(ctx, f.wait()) || !f.answered {
		return none, lost()
	}
	return result, err
}

// Get implements bucket.Store.
func (l *Link) Get(ctx context.Context, name string, r bucket.Range) (bucket.Object, error) {
	return carry(ctx, l, false, func(ctx context.Context) (bucket.Object, error) { return l.store.Get(ctx, name, r) })
}

// Put implements bucket.Store. A put that returned ErrConflict has had no effect,
// so its double has none either.
func (l *Link) Put(ctx context.Context, name string, data []byte, c bucket.Condition) (bucket.Version, error) {
	data = bytes.Clone(data)
	var refused atomic.Bool
	return carry(ctx, l, true, func(ctx context.Context) (bucket.Version, error) {
		if refused.Load() {
			return "", bucket.ErrConflict
		}
		v, err := l.store.Put(ctx, name, data, c)
		refused.Store(err != nil)
		return v, err
	})
}

// Delete implements bucket.Store.
func (l *Link) Delete(ctx context.Context, name string) error {
	_, err := carry(ctx, l, true, func(ctx context.Context) (struct{}, error) { return struct{}{}, l.store.Delete(ctx, name) })
	return err
}

// List implements bucket.Store.
func (l *Link) List(ctx context.Context, prefix, after string) (bucket.Page, error) {
	return carry(ctx, l, false, func(ctx context.Context) (bucket.Page, error) { return l.store.List(ctx, prefix, after) })
}
