package volume

import (
	"sync"

	"github.com/fluidfs/fluidfs/internal/kv"
)

const (
	// These allow for about 12 MiB.
	maxCachedRecords     = 64 << 10
	maxCachedRecordBytes = 160
)

// stateCache keeps small records of the committed state, and the absence of
// others. Each call on the volume reads several, mostly the same few, and the
// database takes many times as long to find one.
type stateCache struct {
	kv.Reader // the state that the view is on
	mu        sync.Mutex
	records   map[string]cachedRecord
}

type cachedRecord struct {
	value []byte
	found bool
}

func (c *stateCache) Get(key []byte) ([]byte, bool, error) {
	c.mu.Lock()
	r, cached := c.records[string(key)]
	c.mu.Unlock()
	if cached {
		return r.value, r.found, nil
	}
	value, found, err := c.Reader.Get(key)
	if err == nil && len(key)+len(value) <= maxCachedRecordBytes {
		c.mu.Lock()
		defer c.mu.Unlock()
		putBounded(c.records, string(key), cachedRecord{value, found}, maxCachedRecords)
	}
	return value, found, err
}

// advance moves the cache to a state that differs by some writes, or in unknown
// ways if whole. Nobody may be reading.
func (c *stateCache) advance(state kv.Reader, writes []write, whole bool) {
	if c.Reader = state; whole {
		c.records = map[string]cachedRecord{}
		return
	}
	for _, w := range writes {
		if _, cached := c.records[string(w.key)]; cached && len(w.key)+len(w.value) <= maxCachedRecordBytes {
			c.records[string(w.key)] = w.cachedRecord
		} else if cached {
			delete(c.records, string(w.key))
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
