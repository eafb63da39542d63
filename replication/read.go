package replication

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
)

const maxReadPause = 500 * time.Millisecond

// Get returns a blob, which the caller must not change. If this node has no
// good copy it fetches one, and gives up after Timeout with nothing arriving. An
// eventual node gives up, with ErrOffline, once it has asked the nodes that are up.
func (c *Container) Get(ctx context.Context, blob chunk.Hash) ([]byte, error) {
	data, err := c.s.store.Get(blob)
	if err == nil {
		return data, nil
	}
	return c.s.demand(ctx, c.id, blob, err)
}

// ReadAt fills p from an offset in a blob, which it finds as Get does.
func (c *Container) ReadAt(ctx context.Context, blob chunk.Hash, p []byte, off int64) error {
	err := c.s.store.ReadAt(blob, p, off)
	if err == nil {
		return nil
	}
	data, err := c.s.demand(ctx, c.id, blob, err)
	if err != nil {
		return err
	}
	if off < 0 || off > int64(len(data)-len(p)) {
		return fmt.Errorf("blob %s has %d bytes, so not %d at offset %d", blob, len(data), len(p), off)
	}
	copy(p, data[off:])
	return nil
}

// demand fetches a blob that the store failed to read with localErr.
func (s *Service) demand(ctx context.Context, in ident.Container, blob chunk.Hash, localErr error) ([]byte, error) {
	s.prefetches.lastMiss.note()
	limited, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		defer cancel()
		for left := s.config.Timeout; left > 0 && wait.For(limited, left) == nil; {
			f := s.flying(blob)
			if left = 0; f != nil {
				left = s.config.Timeout - f.moved.age()
			}
		}
	}()
	var delay backoff
	for start := time.Now(); ; {
		data, err := s.getRemote(limited, in, blob, localErr)
		if errors.Is(err, ErrUnreachable) && s.life.Err() == nil && !s.givesUp(in, time.Since(start)) {
			if err = wait.For(limited, delay.next(maxReadPause)); err == nil {
				continue
			}
		}
		if errors.Is(err, context.Canceled) && ctx.Err() == nil {
			err = blobError(blob, ErrUnreachable)
		}
		if s.config.Eventual && errors.Is(err, ErrUnreachable) {
			err = blobError(blob, ErrOffline)
		}
		return data, err
	}
}

func (s *Service) getRemote(ctx context.Context, in ident.Container, blob chunk.Hash, localErr error) ([]byte, error) {
	if data, found := s.unstored.get(blob); found {
		return data, nil
	}
	f := s.fetch(in, 0, blob)[0]
	if err := f.waitInsteadOf(ctx, localErr); err != nil {
		return nil, err
	}
	data, err := f.bytes(blob)
	if err == nil && f.storeErr != nil {
		s.unstored.add(blob, data)
	}
	return data, err
}

// localGetter reads only this node's store.
type localGetter struct{ store *blobstore.Store }

func (g localGetter) Get(_ context.Context, blob chunk.Hash) ([]byte, error) {
	return g.store.Get(blob)
}

// hastyGetter fetches, but does not wait for holders that are down. It is for
// work that has its own way of trying again.
type hastyGetter struct {
	s  *Service
	in ident.Container
}

func (g hastyGetter) Get(ctx context.Context, blob chunk.Hash) ([]byte, error) {
	data, err := g.s.store.Get(blob)
	if err == nil {
		return data, nil
	}
	return g.s.getRemote(ctx, g.in, blob, err)
}

// unstored holds the last few fetched blobs that the disk had no room for, so
// that reading one in small pieces fetches it once.
type unstored struct {
	mu    sync.Mutex
	next  int
	slots [8]struct {
		blob chunk.Hash
		data []byte
	}
}

func (u *unstored) get(blob chunk.Hash) (data []byte, found bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, slot := range u.slots {
		if slot.data != nil && slot.blob == blob {
			return slot.data, true
		}
	}
	return nil, false
}

func (u *unstored) add(blob chunk.Hash, data []byte) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.slots[u.next].blob, u.slots[u.next].data = blob, data
	u.next = (u.next + 1) % len(u.slots)
}
