package kv

import (
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"
)

const (
	// A full filter takes about one absent key in eight for present.
	filterKeysPerWord = 12

	// A step of the census costs less than the misses that lead to it.
	filterBytesPerMiss = 4 << 10 // so with 4 MiB, there is a step for each 1,024
	keysPerMiss        = 8
)

// census knows of most absent keys that they are. goleveldb's filters cover only its
// tables, one at a time, so without this each key that is about to be made costs a
// search of the write buffer and of every level.
//
// It is taken in steps, which reads that miss pay for and writes carry out, so a database
// with few misses has none. Deleted keys stay in it until it is full and is taken afresh.
type census struct {
	level      *leveldb.DB
	words      int // of a filter
	stepMisses int64

	misses   atomic.Int64 // since the last step
	complete atomic.Pointer[keyFilter]

	// Writes hold mu shared, so each is either in the database before a filter
	// begins, or adds its keys to that.
	mu      sync.RWMutex
	filter  *keyFilter // complete or not
	from    []byte     // where the next step begins
	serial  uint64     // of the last filter
	givenUp bool       // the keys do not fit
}

func newCensus(level *leveldb.DB, filterBytes int) *census {
	return &census{level: level, words: filterBytes / 8, stepMisses: int64(max(filterBytes/filterBytesPerMiss, 1))}
}

// current returns the serial number of the complete filter, or zero. That serves for a
// snapshot which is taken after the call, and not for one whose keys may have been
// deleted before the census came to them.
func (c *census) current() uint64 {
	if f := c.complete.Load(); f != nil {
		return f.serial
	}
	return 0
}

// lacks reports whether a filter, if it is still kept up, rules a key out.
func (c *census) lacks(serial uint64, key []byte) bool {
	f := c.complete.Load()
	return f != nil && f.serial == serial && !f.mayHave(key)
}

func (c *census) write(b *leveldb.Batch) error {
	if c.words > 0 && c.misses.Load() >= c.stepMisses {
		c.step()
	}
	c.mu.RLock()
	defer c.mu.RUnlock()
	if c.filter != nil {
		_ = b.Replay(c.filter) // it cannot fail
	}
	return c.level.Write(b, nil)
}

func (c *census) step() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.misses.Store(0)
	switch complete := c.complete.Load() != nil; {
	case c.givenUp, complete && !c.filter.full():
		return
	case complete, c.filter == nil:
		c.complete.Store(nil)
		c.serial++
		c.filter, c.from = &keyFilter{serial: c.serial, seed: maphash.MakeSeed(), words: make([]atomic.Uint64, c.words)}, nil
	}
	it := c.level.NewIterator(&util.Range{Start: c.from}, &opt.ReadOptions{DontFillCache: true})
	defer it.Release()
	more := it.Next()
	for left := c.stepMisses * keysPerMiss; more && left > 0; more, left = it.Next(), left-1 {
		c.filter.Put(it.Key(), nil)
	}
	switch {
	case c.filter.full(), it.Error() != nil: // which whoever needs those keys will meet
		c.filter, c.givenUp = nil, true
	case more:
		c.from = append([]byte(nil), it.Key()...)
	default:
		c.complete.Store(c.filter)
	}
}

// keyFilter is a Bloom filter that keeps all the bits of a key in one word.
type keyFilter struct {
	serial uint64
	seed   maphash.Seed
	words  []atomic.Uint64
	keys   atomic.Int64 // that set a bit
}

func (f *keyFilter) find(key []byte) (word *atomic.Uint64, bits uint64) {
	h := maphash.Bytes(f.seed, key)
	return &f.words[h>>32*uint64(len(f.words))>>32], 1<<(h&63) | 1<<(h>>6&63) | 1<<(h>>12&63)
}

func (f *keyFilter) mayHave(key []byte) bool {
	word, bits := f.find(key)
	return word.Load()&bits == bits
}

func (f *keyFilter) full() bool { return f.keys.Load() > int64(len(f.words))*filterKeysPerWord }

// Put and Delete let a batch be replayed on the filter.
func (f *keyFilter) Put(key, _ []byte) {
	if word, bits := f.find(key); word.Load()&bits != bits {
		word.Or(bits)
		f.keys.Add(1)
	}
}

func (f *keyFilter) Delete([]byte) {}
