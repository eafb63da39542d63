package replication

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
)

const maxReadPause = 500 * time.Millisecond

// Get returns a blob, which the caller must not change. If this node has no
// good copy it fetches one, and gives up after Timeout with nothing arriving.
func (s *Service) Get(ctx context.Context, blob chunk.Hash) ([]byte, error) {
	data, err := s.store.Get(blob)
	if err == nil {
		return data, nil
	}
	return s.demand(ctx, blob, err)
}

// ReadAt fills p from an offset in a blob, which it finds as Get does.
func (s *Service) ReadAt(ctx context.Context, blob chunk.Hash, p []byte, off int64) error {
	err := s.store.ReadAt(blob, p, off)
	if err == nil {
		return nil
	}
	data, err := s.demand(ctx, blob, err)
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
func (s *Service) demand(ctx context.Context, blob chunk.Hash, localErr error) ([]byte, error) {
	s.prefetches.lastMiss.note()
	limited, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		defer cancel()
		for left := s.config.Timeout; left > 0 && pause(limited, left) == nil; {
			f := s.flying(blob)
			if left = 0; f != nil {
				left = s.config.Timeout - f.moved.age()
			}
		}
	}()
	var delay backoff
	for {
		data, err := s.getRemote(limited, blob, localErr)
		if errors.Is(err, ErrUnreachable) && s.life.Err() == nil {
			if err = pause(limited, delay.next(maxReadPause)); err == nil {
				continue
			}
		}
		if errors.Is(err, context.Canceled) && ctx.Err() == nil {
			err = blobError(blob, ErrUnreachable)
		}
		return data, err
	}
}

func (s *Service) getRemote(ctx context.Context, blob chunk.Hash, localErr error) ([]byte, error) {
	if data, found := s.unstored.get(blob); found {
		return data, nil
	}
	f, err := s.fetchOne(ctx, blob, localErr)
	if err != nil {
		return nil, err
	}
	data, err := blobstore.Unpack(blob, f.packed)
	if err == nil && f.storeErr != nil {
		s.unstored.add(blob, data)
	}
	return data, err
}

func (s *Service) fetchOne(ctx context.Context, blob chunk.Hash, localErr error) (*flight, error) {
	f := s.fetch(0, blob)[0]
	err := f.wait(ctx)
	if errors.Is(err, ErrLost) && !absent(localErr) {
		err = localErr // the copy here may be good, once it can be read
	}
	return f, err
}

// export returns the packed form of a blob, from wherever it is.
func (s *Service) export(ctx context.Context, blob chunk.Hash) ([]byte, error) {
	packed, err := s.store.Export(blob)
	if err == nil {
		return packed, nil
	}
	f, err := s.fetchOne(ctx, blob, err)
	if err != nil {
		return nil, err
	}
	return f.packed, nil
}

// localGetter reads only this node's store.
type localGetter struct{ s *Service }

func (g localGetter) Get(_ context.Context, blob chunk.Hash) ([]byte, error) {
	return g.s.store.Get(blob)
}

// hastyGetter fetches, but does not wait for holders that are down. It is for
// work that has its own way of trying again.
type hastyGetter struct{ s *Service }

func (g hastyGetter) Get(ctx context.Context, blob chunk.Hash) ([]byte, error) {
	data, err := g.s.store.Get(blob)
	if err == nil {
		return data, nil
	}
	return g.s.getRemote(ctx, blob, err)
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
