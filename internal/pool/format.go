package pool

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

const formatVersion = 1

// A key is keyspace, a table's letter, and numbers of eight bytes each, big-endian
// so that they sort.
const keyspace = 'P'

type table byte

const (
	versions    table = 'v' // () -> formatVersion
	ledgers     table = 'l' // (container) -> ledger
	runs        table = 'r' // (container, origin) -> run
	entries     table = 'e' // (container, origin, seq) -> Entry
	checkpoints table = 'c' // (container, edition) -> checkpoint, or nothing if it is void
	scratch     table = 's' // (container, edition), then a key of the view -> its change
	erasures    table = 'x' // (container) -> nothing: its other keys are to be deleted
)

func (t table) key(container ident.Container, numbers ...uint64) []byte {
	key := append(make([]byte, 0, 10+8*len(numbers)), keyspace, byte(t))
	key = binary.BigEndian.AppendUint64(key, uint64(container))
	for _, n := range numbers {
		key = binary.BigEndian.AppendUint64(key, n)
	}
	return key
}

func (t table) prefix() []byte { return []byte{keyspace, byte(t)} }

// keyNumber returns the i-th number in a key, of which the container is the first.
func keyNumber(key []byte, i int) uint64 {
	var number [8]byte
	copy(number[:], key[min(2+8*i, len(key)):])
	return binary.BigEndian.Uint64(number[:])
}

// tally counts ops.
type tally struct {
	ops, contentBytes, recordBytes int64
}

// add counts an entry in, or out if sign is negative.
func (t *tally) add(e *Entry, sign int64) {
	t.ops += sign
	t.contentBytes += sign * e.Bytes
	t.recordBytes += sign * int64(e.size)
}

func (t *tally) code(c *codec.Codec) {
	c.Int(&t.ops)
	c.Int(&t.contentBytes)
	c.Int(&t.recordBytes)
}

// run describes the ops of one origin that are on disk, so that opening a pool
// need not read them. It exists while there are any. They are consecutive, but for
// ops that had committed when the next one came.
type run struct {
	first, last uint64 // none is outside these
	top         rank   // of the last
	tally

	applied uint64 // the log wants none up to this; not stored
}

func (r *run) code(c *codec.Codec) {
	codec.Uint(c, &r.first)
	codec.Uint(c, &r.last)
	r.top.code(c)
	r.tally.code(c)
}

// waiting returns about how many of the ops have yet to commit.
func (r run) waiting() int64 { return min(r.ops, int64(r.last-min(r.applied, r.last))) }

// ledger is what a pool knows of its own node's ops, those that are gone too.
type ledger struct {
	// The highest numbers that have been given out. A failover can make the log
	// forget them.
	seq uint64
	ino meta.Ino

	mark     uint64 // the blobs of the ops up to this were on disk before the ledger said so
	shared   uint64 // some other node has the ops up to this
	unshared tally  // the rest
}

func (l *ledger) code(c *codec.Codec) {
	codec.Uint(c, &l.seq)
	codec.Uint(c, &l.ino)
	codec.Uint(c, &l.mark)
	codec.Uint(c, &l.shared)
	l.unshared.code(c)
}

func decode(key, value []byte, fields func(*codec.Codec)) error {
	if err := codec.Decode(value, fields); err != nil {
		return fmt.Errorf("record %x of the changes that wait to commit is damaged; restore the data directory from a backup: %w", key, err)
	}
	return nil
}

// load decodes the record under a key, if there is one.
func load(db *kv.DB, key []byte, fields func(*codec.Codec)) error {
	value, found, err := db.Get(key)
	if !found {
		return err
	}
	return decode(key, value, fields)
}

// scan visits the records under a prefix until it fails.
func scan(db *kv.DB, prefix []byte, visit func(key, value []byte) error) (err error) {
	scanErr := db.Scan(prefix, nil, func(key, value []byte) bool {
		err = visit(key, value)
		return err == nil
	})
	return errors.Join(scanErr, err)
}

// checkFormat refuses pools of a later release, and marks a database that has none.
func checkFormat(db *kv.DB) error {
	var version uint64
	field := func(c *codec.Codec) { codec.Uint(c, &version) }
	switch err := load(db, versions.prefix(), field); {
	case err != nil || version == formatVersion:
		return err
	case version > formatVersion:
		return fmt.Errorf("the changes that wait to commit have format %d and this release reads format %d: upgrade FluidFS", version, formatVersion)
	}
	version = formatVersion
	var b kv.Batch
	b.Put(versions.prefix(), codec.Encode(field))
	return db.Write(&b)
}
