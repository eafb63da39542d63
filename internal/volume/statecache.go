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
	if r, cached := c.find(key); cached {
		return r.value, r.found, nil
	}
	value, found, err := c.Reader.Get(key)
	if err == nil {
		c.keep(key, cachedRecord{value, found})
	}
	return value, found, err
}

func (c *stateCache) find(key []byte) (r cachedRecord, cached bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	r, cached = c.records[recordKey{c.shelf, string(key)}]
	return r, cached
}

func (c *stateCache) keep(key []byte, r cachedRecord) {
	if len(key)+len(r.value) <= maxCachedRecordBytes {
		c.mu.Lock()
		defer c.mu.Unlock()
		putBounded(c.records, recordKey{c.shelf, string(key)}, r, maxCachedRecords)
	}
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

// spareWrites has empty lists, so that no container keeps one while it is idle.
var spareWrites = sync.Pool{New: func() any { return new([]write) }}

func recycle(writes []write) {
	if clear(writes); cap(writes) > 0 {
		spareWrites.Put(new(writes[:0]))
	}
}

// recorder is the store that commands are applied to. It notes their writes.
type recorder struct {
	kv.Store
	writes *[]write
	cache  *stateCache
}

// Get takes from the cache what a batch has not changed, since a batch starts from the
// state of the last Advance. What it finds absent, it is as a rule about to make.
func (r recorder) Get(key []byte) ([]byte, bool, error) {
	batch, layered := r.Store.(*kv.Overlay)
	if !layered {
		return r.Store.Get(key)
	}
	if value, found, changed := batch.Peek(key); changed {
		return value, found, nil
	}
	if record, cached := r.cache.find(key); cached {
		return record.value, record.found, nil
	}
	value, found, err := batch.Get(key)
	if found {
		r.cache.keep(key, cachedRecord{value, true})
	}
	return value, found, err
}

func (r recorder) Put(key, value []byte) {
	*r.writes = append(*r.writes, write{key, cachedRecord{value, true}})
	r.Store.Put(key, value)
}

func (r recorder) Delete(key []byte) {
	*r.writes = append(*r.writes, write{key: key})
	r.Store.Delete(key)
}
