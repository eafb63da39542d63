package bucket

import (
	"context"
	"errors"
	"sync"
	"time"
)

// Usage is what has been asked of a bucket, retries and failures included.
type Usage struct {
	Gets, Puts, Deletes, Lists uint64
	SentBytes, ReceivedBytes   uint64
	RoundTrip                  time.Duration // smoothed, of small gets; zero until there has been one
}

// smallBytes take no time to speak of, beside a round trip.
const smallBytes = 32 << 10

type counting struct {
	store Store
	mu    sync.Mutex
	usage Usage
}

func (c *counting) count(change func(*Usage)) Usage {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.usage)
	return c.usage
}

func (c *counting) total() Usage { return c.count(func(*Usage) {}) }

func (c *counting) Get(ctx context.Context, name string, r Range) (Object, error) {
	began := time.Now()
	o, err := c.store.Get(ctx, name, r)
	c.count(func(u *Usage) {
		u.Gets++
		u.ReceivedBytes += uint64(len(o.Data))
		if len(o.Data) > smallBytes || err != nil && !errors.Is(err, ErrNotFound) {
			return
		}
		if took := time.Since(began); u.RoundTrip == 0 {
			u.RoundTrip = took
		} else {
			u.RoundTrip += (took - u.RoundTrip) / 4
		}
	})
	return o, err
}

func (c *counting) Put(ctx context.Context, name string, data []byte, cond Condition) (Version, error) {
	c.count(func(u *Usage) { u.Puts, u.SentBytes = u.Puts+1, u.SentBytes+uint64(len(data)) })
	return c.store.Put(ctx, name, data, cond)
}

func (c *counting) Delete(ctx context.Context, name string) error {
	c.count(func(u *Usage) { u.Deletes++ })
	return c.store.Delete(ctx, name)
}

func (c *counting) List(ctx context.Context, prefix, after string) (Page, error) {
	c.count(func(u *Usage) { u.Lists++ })
	return c.store.List(ctx, prefix, after)
}
