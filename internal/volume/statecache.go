package volume

import (
	"sync"

	"github.com/fluidfs/fluidfs/internal/kv"
)

const (
	// These allow for about 12 MiB, in all containers together.
	maxCachedRecords     = 64 << 10
	maxCachedRecordBytes = 160
)

// recordCache keeps small records of the committed states, and the absence of
// others. Each call on the volume reads several, mostly the same few, and the
// database takes many times as long to find one.
type recordCache struct {
	mu      sync.Mutex
	records map[recordKey]cachedRecord
	shelves uint64 // how many have been given out
}

type recordKey struct {
	shelf uint64
	key   string
}

type cachedRecord struct {
	value []byte
	found bool
}

// stateCache is one container's state, with a shelf in the cache. To forget its
// records it takes another, and leaves those to be pushed out.
type stateCache struct {
	kv.Reader // the state that the view is on
	*recordCache
	shelf uint64
}

func (c *stateCache) Get(key []byte) ([]byte, bool, error) {
	c.mu.Lock()
	r, cached := c.records[recordKey{c.shelf, string(key)}]
	c.mu.Unlock()
	if cached {
		return r.value, r.found, nil
	}
	value, found, err := c.Reader.Get(key)
	if err == nil && len(key)+len(value) <= maxCachedRecordBytes {
		c.mu.Lock()
		defer c.mu.Unlock()
		putBounded(c.records, recordKey{c.shelf, string(key)}, cachedRecord{value, found}, maxCachedRecords)
	}
	return value, found, err
}

// advance moves the cache to a state that differs by some writes, or in unknown
// ways if whole. Nobody may be reading this container.
func (c *stateCache) advance(state kv.Reader, writes []write, whole bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.Reader = state; whole {
		c.shelves++
		c.shelf = c.shelves
		return
	}
	for _, w := range writes {
		if _, cached := c.records[recordKey{c.shelf, string(w.key)}]; !cached {
			continue
		}
		if key := (recordKey{c.shelf, string(w.key)}); len(w.key)+len(w.value) <= maxCachedRecordBytes {
			c.records[key] = w.cachedRecord
		} else {
			delete(c.records, key)
		}
	}
}

type write struct {
	key []byte
	cachedRecord
}

// recorder notes the writes that pass through it.
type recorder struct {
	kv.Store
	writes *[]write
}

func (r recorder) Put(key, value []byte) {
	*r.writes = append(*r.writes, write{key, cachedRecord{value, true}})
	r.Store.Put(key, value)
}

func (r recorder) Delete(key []byte) {
	*r.writes = append(*r.writes, write{key: key})
	r.Store.Delete(key)
}
