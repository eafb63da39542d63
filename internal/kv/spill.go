package kv

import (
	"bytes"
	"errors"
	"iter"
	"slices"
	"sync"
)

const (
	// changeBytes is what an overlay spends on a change besides its key and value.
	changeBytes = 96

	maxCachedRecords     = 4096
	maxCachedRecordBytes = 160

	// The first byte of a spilled change.
	spilledDelete, spilledPut = 0, 1
)

// Spill is an overlay that may outgrow memory: Flush moves its changes to scratch
// keys in a database. Its base must not change, so it also caches what it reads.
// Reads may run concurrently with each other only.
type Spill struct {
	recent *Overlay // over older
	bytes  int
	older  spilled
}

// NewSpill returns an overlay with no changes. No key in db may start with prefix.
func NewSpill(base Reader, db *DB, prefix []byte) *Spill {
	s := &Spill{older: spilled{base: base, db: db, prefix: prefix}}
	s.recent = NewOverlay(&s.older)
	return s
}

// ResumeSpill returns an overlay as it was at its last Flush, over the same base.
func ResumeSpill(base Reader, db *DB, prefix []byte) *Spill {
	s := NewSpill(base, db, prefix)
	s.older.exists = true
	return s
}

// Get implements Reader.
func (s *Spill) Get(key []byte) ([]byte, bool, error) { return s.recent.Get(key) }

// Scan implements Reader.
func (s *Spill) Scan(prefix, from []byte, visit func(key, value []byte) bool) error {
	return s.recent.Scan(prefix, from, visit)
}

// Put implements Writer.
func (s *Spill) Put(key, value []byte) {
	s.bytes += changeBytes + len(key) + len(value)
	s.recent.Put(key, value)
}

// Delete implements Writer.
func (s *Spill) Delete(key []byte) {
	s.bytes += changeBytes + len(key)
	s.recent.Delete(key)
}

// Bytes returns the size of the changes since the last Flush.
func (s *Spill) Bytes() int { return s.bytes }

// Flushed reports whether there may be scratch keys, which are the caller's to delete.
func (s *Spill) Flushed() bool { return s.older.exists }

// Flush adds the changes that are in memory to a batch, and writes that.
func (s *Spill) Flush(b *Batch) (err error) {
	scratch := PrefixedWriter(b, s.older.prefix)
	s.recent.changes.Ascend(func(c change) bool {
		if !c.deleted {
			scratch.Put(c.key, slices.Concat([]byte{spilledPut}, c.value))
			return true
		}
		// Keys that came and went must not pile up in the way of scans.
		var hides bool
		if _, hides, err = s.older.base.Get(c.key); hides {
			scratch.Put(c.key, []byte{spilledDelete})
		} else {
			scratch.Delete(c.key)
		}
		return err == nil
	})
	if err == nil {
		err = s.older.db.Write(b)
	}
	if err != nil {
		return err
	}
	s.recent, s.bytes, s.older.exists = NewOverlay(&s.older), 0, true
	clear(s.older.cache)
	return nil
}

// spilled is a base with the changes that have been flushed.
type spilled struct {
	base   Reader
	db     *DB
	prefix []byte
	exists bool

	mu    sync.Mutex
	cache map[string]record
}

type record struct {
	value []byte
	found bool
}

func unspill(change []byte) record {
	if len(change) == 0 || change[0] == spilledDelete {
		return record{}
	}
	return record{change[1:], true}
}

func (s *spilled) Get(key []byte) ([]byte, bool, error) {
	s.mu.Lock()
	r, cached := s.cache[string(key)]
	s.mu.Unlock()
	if cached {
		return r.value, r.found, nil
	}
	r, err := s.read(key)
	if err == nil && len(key)+len(r.value) <= maxCachedRecordBytes {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.cache == nil || len(s.cache) >= maxCachedRecords {
			s.cache = map[string]record{}
		}
		s.cache[string(key)] = r
	}
	return r.value, r.found, err
}

func (s *spilled) read(key []byte) (r record, err error) {
	if s.exists {
		if change, found, err := Prefixed(s.db, s.prefix).Get(key); found || err != nil {
			return unspill(change), err
		}
	}
	r.value, r.found, err = s.base.Get(key)
	return r, err
}

func (s *spilled) Scan(prefix, from []byte, visit func(key, value []byte) bool) error {
	if !s.exists {
		return s.base.Scan(prefix, from, visit)
	}
	var changesErr error
	next, stop := iter.Pull2(func(yield func(key, change []byte) bool) {
		changesErr = Prefixed(s.db, s.prefix).Scan(prefix, from, yield)
	})
	defer stop()
	changed, change, left := next()
	more := true
	// catchUp is as in Overlay.Scan.
	catchUp := func(key []byte) (hidden bool) {
		for ; more && left && (key == nil || bytes.Compare(changed, key) <= 0); changed, change, left = next() {
			r := unspill(change)
			hidden, more = bytes.Equal(changed, key), !r.found || visit(changed, r.value)
		}
		more = more && changesErr == nil
		return hidden
	}
	err := s.base.Scan(prefix, from, func(key, value []byte) bool {
		if hidden := catchUp(key); more && !hidden {
			more = visit(key, value)
		}
		return more
	})
	if err == nil {
		catchUp(nil)
	}
	return errors.Join(err, changesErr)
}
