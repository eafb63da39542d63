package kv

import (
	"slices"
	"sync"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/iterator"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"
)

// While goleveldb has a snapshot it frees nothing that was overwritten or deleted later,
// under whatever key. So the snapshot of a section that nobody writes to is exchanged,
// now and then, for a newer one, which reads the same.

// SnapshotOf returns the present contents under a prefix, less the prefix. Unlike a
// Snapshot it may be kept for ever at no cost, for as long as those do not change.
func (db *DB) SnapshotOf(prefix []byte) (Snapshot, error) {
	all := &db.sections
	all.mu.Lock()
	defer all.mu.Unlock()
	filter := db.census.current()
	level, err := db.level.GetSnapshot()
	if err != nil {
		return nil, err
	}
	s := &section{all: all, prefix: string(prefix), level: level}
	all.current[s.prefix] = append(all.current[s.prefix], s)
	if !slices.Contains(all.lengths, len(prefix)) {
		all.lengths = append(all.lengths, len(prefix))
	}
	return sectionSnapshot{Prefixed(reader{s, db.census, filter}, prefix), s}, nil
}

type sectionSnapshot struct {
	Reader
	section *section
}

func (s sectionSnapshot) Release() { s.section.release() }

type section struct {
	all    *sections
	prefix string

	mu    sync.RWMutex
	level *leveldb.Snapshot
}

func (s *section) Get(key []byte, o *opt.ReadOptions) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.level.Get(key, o)
}

// NewIterator returns one that outlasts the snapshot, since it holds its own files.
func (s *section) NewIterator(keys *util.Range, o *opt.ReadOptions) iterator.Iterator {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.level.NewIterator(keys, o)
}

func (s *section) exchange(newer *leveldb.Snapshot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.level.Release()
	s.level = newer
}

func (s *section) release() {
	all := s.all
	all.mu.Lock()
	defer all.mu.Unlock()
	others := slices.DeleteFunc(all.current[s.prefix], func(other *section) bool { return other == s })
	if all.current[s.prefix] = others; len(others) == 0 {
		delete(all.current, s.prefix)
	}
	s.level.Release()
}

// sections knows which snapshots no write has outdated.
type sections struct {
	renewalBytes int

	mu      sync.Mutex
	current map[string][]*section // by prefix
	lengths []int                 // of the prefixes
	writing []*Batch              // which a snapshot taken now may have, or not
	bytes   int                   // written since the last renewal
}

func (all *sections) begin(b *Batch) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.writing = append(all.writing, b)
}

func (all *sections) end(b *Batch, level *leveldb.DB) {
	all.mu.Lock()
	defer all.mu.Unlock()
	i := slices.Index(all.writing, b)
	all.writing = slices.Delete(all.writing, i, i+1)
	all.outdate(b)
	if all.bytes += len(b.changes.Dump()); all.bytes < all.renewalBytes {
		return
	}
	all.bytes = 0
	for _, other := range all.writing {
		all.outdate(other)
	}
	for _, same := range all.current {
		for _, s := range same {
			if newer, err := level.GetSnapshot(); err == nil { // or the database is closed
				s.exchange(newer)
			}
		}
	}
}

func (all *sections) outdate(b *Batch) {
	if len(all.current) > 0 {
		_ = b.changes.Replay(outdater{all}) // it cannot fail
	}
}

// outdater is told of the keys of a batch.
type outdater struct{ *sections }

func (o outdater) Put(key, _ []byte) { o.Delete(key) }

func (o outdater) Delete(key []byte) {
	for _, n := range o.lengths {
		if n <= len(key) && o.current[string(key[:n])] != nil {
			delete(o.current, string(key[:n]))
		}
	}
}
