package blobstore

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// The index's keys. Numbers in them are big-endian uint64s.
const (
	versionKey   = "v" // -> formatVersion
	entryPrefix  = "b" // name -> entry
	packPrefix   = "p" // pack -> summary
	recordPrefix = "r" // pack, offset -> name; lists a pack's records even if the pack is damaged
	claimPrefix  = "c" // container, origin, sequence number, name -> the blob's size
	ownerPrefix  = "o" // container, origin -> account
	damagePrefix = "d" // name -> nothing; lists the entries that are damaged
	freshKey     = "n" // -> nothing; from when the index is made until Confirm
	setPrefix    = "s" // container, and then the keys of a merkle.Set
)

func entryKey(h chunk.Hash) []byte { return slices.Concat([]byte(entryPrefix), h[:]) }

func packKey(prefix string, id packID) []byte {
	return binary.BigEndian.AppendUint64([]byte(prefix), uint64(id))
}

func recordKey(at location) []byte {
	return binary.BigEndian.AppendUint64(packKey(recordPrefix, at.pack), uint64(at.offset))
}

// entry is what is known of a blob. The zero entry is an absent blob's.
type entry struct {
	location
	bytes   int64
	why     Reason
	claims  uint64
	damaged bool
	blocks  []uint32 // their stored lengths, so that any of them takes one read
}

func (e *entry) fields(c *codec.Codec) {
	codec.Uint(c, &e.pack)
	c.Int(&e.offset)
	c.Int(&e.bytes)
	codec.Uint(c, &e.why)
	codec.Uint(c, &e.claims)
	c.Bool(&e.damaged)
	codec.Slice(c, &e.blocks, func(length *uint32, c *codec.Codec) {
		codec.Uint(c, length)
		c.Require(*length > blockHeaderBytes && *length <= blockHeaderBytes+blockBytes)
	})
	c.Require(e.bytes >= 0 && e.bytes <= chunk.MaxBytes && len(e.blocks) == blocksFor(e.bytes))
}

func (e entry) exists() bool { return e.pack != 0 }

func (e entry) storedBytes() int64 { return recordHeaderBytes + sum(e.blocks) }

// blocksFor returns how many blocks that many of a blob's bytes fill or begin.
func blocksFor(bytes int64) int { return int((bytes + blockBytes - 1) / blockBytes) }

func sum(lengths []uint32) (total int64) {
	for _, length := range lengths {
		total += int64(length)
	}
	return total
}

// summary is what the index says of a pack. The totals are of its live
// records: those that entries point at.
type summary struct {
	size   int64 // in the index: the mark up to which records are indexed
	sealed bool  // it will not grow

	blobs, bytes, storedBytes int64
	cachedBytes               int64
	bytesByReason             [reasonCount]int64
}

func (m *summary) fields(c *codec.Codec) {
	c.Int(&m.size)
	c.Bool(&m.sealed)
	c.Int(&m.blobs)
	c.Int(&m.bytes)
	c.Int(&m.storedBytes)
	c.Int(&m.cachedBytes)
	for i := range m.bytesByReason {
		c.Int(&m.bytesByReason[i])
	}
}

// count adds an entry to the totals, or with a sign of -1 takes it out.
func (m *summary) count(e entry, sign int64) {
	stored := sign * e.storedBytes()
	m.blobs += sign
	m.bytes += sign * e.bytes
	m.storedBytes += stored
	if e.why == 0 {
		m.cachedBytes += stored
	}
	for i := range m.bytesByReason {
		if e.why&(1<<i) != 0 {
			m.bytesByReason[i] += stored
		}
	}
}

// markedBytes counts each record once for each of those reasons that it has.
func (m *summary) markedBytes(why Reason) (total int64) {
	for i, bytes := range m.bytesByReason {
		if why&(1<<i) != 0 {
			total += bytes
		}
	}
	return total
}

// lookup returns a blob's present entry.
func (s *Store) lookup(h chunk.Hash) (entry, error) {
	s.mu.Lock()
	e, found := s.waiting.entries[h]
	if !found && s.syncing != nil {
		e, found = s.syncing.entries[h]
	}
	s.mu.Unlock()
	if found {
		return e, nil
	}
	value, found, err := s.index.Get(entryKey(h))
	if found {
		err = codec.Decode(value, e.fields)
	}
	if err != nil {
		return entry{}, fmt.Errorf("look up blob %s: %w", h, explain(err))
	}
	return e, nil
}

// indexError is damage to the index, whose own words would call for more than it takes.
type indexError struct{ cause error }

func (indexError) Error() string {
	return `the blob index is damaged: stop the node, remove the directory "index" from its data directory, and start it again`
}

func (e indexError) Unwrap() error { return e.cause }

func explain(err error) error {
	if kv.Damaged(err) {
		return indexError{err}
	}
	return err
}

// usable reports whether an entry's blob is, as far as is known, all there.
func (s *Store) usable(e entry) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.packs[e.pack] // gone only if the blob has just left it
	return e.exists() && !e.damaged && (p == nil || !p.missing)
}

type pair struct{ key, value []byte }

// scanPages hands over the keys with a prefix a bounded number at a time.
// Unlike in a plain scan, visit may write to the index.
func (s *Store) scanPages(prefix []byte, visit func([]pair) error) error {
	return s.scanRange(prefix, prefix, nil, visit)
}

// scanRange is scanPages from one key, and up to another unless that is nil.
func (s *Store) scanRange(prefix, from, through []byte, visit func([]pair) error) error {
	const pairsPerPage = 1024
	for {
		var page []pair
		err := s.index.Scan(prefix, from, func(key, value []byte) bool {
			if through != nil && bytes.Compare(key, through) > 0 {
				return false
			}
			page = append(page, pair{slices.Clone(key), slices.Clone(value)})
			return len(page) < pairsPerPage
		})
		if err != nil || len(page) == 0 {
			return explain(err)
		}
		from = slices.Concat(page[len(page)-1].key, []byte{0})
		if err := visit(page); err != nil {
			return err
		}
	}
}
