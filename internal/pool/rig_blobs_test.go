package pool

import (
	"context"
	"errors"
	"maps"
	"sync"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// blobs is a store that knows content by its length.
type blobs struct {
	mu       sync.Mutex
	here     map[int64]bool // true once synced
	claims   map[meta.OpID]bool
	failures map[int64]error // of Secure, which errHangs makes wait; under zero, of Sync
	secured  []replication.Need
	moved    []meta.Ino
	onSync   func()
}

var errHangs = errors.New("hangs")

func newBlobs() *blobs {
	return &blobs{here: map[int64]bool{}, claims: map[meta.OpID]bool{}, failures: map[int64]error{}}
}

func (b *blobs) put(length int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, found := b.here[length]; !found {
		b.here[length] = false
	}
}

func (b *blobs) fail(length int64, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failures[length] = err
}

// crash returns the store with only what was synced.
func (b *blobs) crash() *blobs {
	b.mu.Lock()
	defer b.mu.Unlock()
	left := newBlobs()
	left.here = maps.Clone(b.here)
	maps.DeleteFunc(left.here, func(_ int64, synced bool) bool { return !synced })
	return left
}

func (b *blobs) Claim(_ context.Context, op meta.OpID, need replication.Need) (bool, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	_, found := b.here[need.Recipe.Size()]
	b.claims[op] = true
	return found, nil
}

func (b *blobs) Sync() error {
	if b.onSync != nil {
		b.onSync()
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := b.failures[0]; err != nil {
		return err
	}
	for length := range b.here {
		b.here[length] = true
	}
	return nil
}

func (b *blobs) Secure(ctx context.Context, needs []replication.Need, _ func()) (_ replication.Receipt, err error) {
	b.mu.Lock()
	for _, need := range needs {
		if err == nil {
			err = b.failures[need.Recipe.Size()]
		}
	}
	if err == nil {
		b.secured = append(b.secured[max(len(b.secured)-100, 0):], needs...)
	}
	b.mu.Unlock()
	if errors.Is(err, errHangs) {
		<-ctx.Done()
		return replication.Receipt{}, ctx.Err()
	} else if err != nil {
		return replication.Receipt{}, err
	}
	return replication.Receipt{Holders: []ident.Node{9}}, nil
}

func (b *blobs) Moved(ino meta.Ino) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.moved = append(b.moved, ino)
}
