package kv

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/iterator"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/fluidfs/fluidfs/internal/disk"
)

const (
	defaultCacheBytes       = 2 << 20
	defaultWriteBufferBytes = 1 << 20

	maxOpenTables   = 128
	bloomBitsPerKey = 10
)

// Options bound a DB's memory. Zero stands for a small default.
type Options struct {
	CacheBytes       int
	WriteBufferBytes int // two buffers are in use while one is being flushed
	// FilterBytes speeds up reads of absent keys, while there are at most three keys for
	// each two bytes. Zero is no filter.
	FilterBytes int
}

// DB is an ordered store on disk, safe for concurrent use. After any crash it
// holds a prefix of the batches written, and all from before the last Sync.
// Once a write to its journal has failed it takes no more until it is reopened.
type DB struct {
	reader
	level    *leveldb.DB
	files    *files
	sections sections
}

// Open opens the database in dir, making it if there is none. The caller sees
// to it that nobody else has it open.
func Open(fs disk.FS, dir string, opts Options) (*DB, error) {
	files, err := openFiles(fs, dir)
	if err != nil {
		return nil, fmt.Errorf("open database %q: %w", dir, err)
	}
	bufferBytes := cmp.Or(opts.WriteBufferBytes, defaultWriteBufferBytes)
	level, err := leveldb.Open(files, &opt.Options{
		BlockCacheCapacity:     cmp.Or(opts.CacheBytes, defaultCacheBytes),
		WriteBuffer:            bufferBytes,
		OpenFilesCacheCapacity: maxOpenTables,
		Filter:                 filter.NewBloomFilter(bloomBitsPerKey),
		// A transaction bypasses the journal, and so could outlive earlier batches.
		DisableLargeBatchTransaction: true,
		// Rotating the manifest drops a sequence number. Each Open starts a new one.
		MaxManifestFileSize: math.MaxInt64,
		// With bloom filters, lookups that miss are too cheap to compact for.
		DisableSeeksCompaction: true,
		Strict:                 opt.DefaultStrict | opt.StrictManifest,
	})
	if err != nil {
		return nil, fmt.Errorf("open database %q: %w", dir, err)
	}
	return &DB{reader{source: level, census: newCensus(level, opts.FilterBytes)}, level, files, sections{renewalBytes: bufferBytes, current: map[string][]*section{}}}, nil
}

// Get implements Reader.
func (db *DB) Get(key []byte) ([]byte, bool, error) {
	return reader{db.level, db.census, db.census.current()}.Get(key)
}

// Write applies a batch atomically. It then survives the death of the process,
// but not a power loss before the next Sync.
func (db *DB) Write(b *Batch) error {
	db.sections.begin(b)
	defer db.sections.end(b, db.level)
	return db.census.write(&b.changes)
}

// Sync makes every batch written so far durable. It holds up no Write, and
// costs nothing if there has been none.
func (db *DB) Sync() error { return db.files.syncJournal() }

// DeleteSome deletes a batch of the keys that start with prefix and are not below
// from. It returns where to go on, or nil if none are left.
func (db *DB) DeleteSome(prefix, from []byte) (next []byte, err error) {
	const batchKeys = 4096
	var b Batch
	err = db.Scan(prefix, from, func(key, _ []byte) bool {
		if b.Len() == batchKeys {
			next = bytes.Clone(key)
			return false
		}
		b.Delete(key)
		return true
	})
	if err != nil {
		return nil, err
	}
	return next, db.Write(&b)
}

// Snapshot returns the present contents. Until it is released no space is freed.
func (db *DB) Snapshot() (Snapshot, error) {
	filter := db.census.current()
	s, err := db.level.GetSnapshot()
	if err != nil {
		return nil, err
	}
	return snapshot{reader{s, db.census, filter}, s}, nil
}

// Close syncs the database and closes it.
func (db *DB) Close() error { return errors.Join(db.Sync(), db.level.Close()) }

type snapshot struct {
	reader
	level *leveldb.Snapshot
}

func (s snapshot) Release() { s.level.Release() }

// reader is a Reader over a database or a snapshot of one.
type reader struct {
	source interface {
		Get(key []byte, _ *opt.ReadOptions) ([]byte, error)
		NewIterator(*util.Range, *opt.ReadOptions) iterator.Iterator
	}
	census *census
	filter uint64 // the one that serves for the source
}

func (r reader) Get(key []byte) ([]byte, bool, error) {
	if r.census.lacks(r.filter, key) {
		return nil, false, nil
	}
	value, err := r.source.Get(key, nil)
	if errors.Is(err, leveldb.ErrNotFound) {
		r.census.misses.Add(1)
		return nil, false, nil
	}
	return value, err == nil, err
}

func (r reader) Scan(prefix, from []byte, visit func(key, value []byte) bool) error {
	keys := util.BytesPrefix(prefix)
	if bytes.Compare(from, prefix) > 0 {
		if !bytes.HasPrefix(from, prefix) {
			return nil
		}
		keys.Start = from
	}
	it := r.source.NewIterator(keys, nil)
	defer it.Release()
	for it.Next() {
		if !visit(it.Key(), it.Value()) {
			break
		}
	}
	return it.Error()
}
