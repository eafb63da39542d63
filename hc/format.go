package hc

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// formatVersion is the version of both databases, and of what nodes exchange.
const formatVersion = 1

// The first byte of a key says what it holds, and is a lower-case letter. Numbers
// in keys take eight bytes, big-endian, so that keys sort as the numbers do.
const (
	tagVersion = 'v' // in both databases: formatVersion
	tagPairing = 'p' // in both databases: a count that shows that they belong together

	tagVote  = 't' // log, by group: term, vote and commit index
	tagBase  = 'b' // log, by group: the position before the first entry
	tagEntry = 'e' // log, by group and index: an entry

	tagHead    = 'h' // state, by group: what has been applied, and where it is
	tagData    = 'd' // state, by group and edition: the machine's keys
	tagOrphan  = 'o' // state, by group and number: a command that a failover took back
	tagWelcome = 'w' // state: the epoch that admitted this node
)

// maxCounter bounds the terms and indexes that a peer names, so that adding to
// them cannot overflow.
const maxCounter = 1 << 62

func key(tag byte, numbers ...uint64) []byte {
	k := append(make([]byte, 0, 1+8*len(numbers)), tag)
	for _, n := range numbers {
		k = binary.BigEndian.AppendUint64(k, n)
	}
	return k
}

// numberAfter returns the number that follows prefix in a key.
func numberAfter(prefix, k []byte) uint64 {
	var number [8]byte
	copy(number[:], k[len(prefix):])
	return binary.BigEndian.Uint64(number[:])
}

// numbersUnder lists, in order, the numbers that follow prefix in any key.
func numbersUnder(r kv.Reader, prefix []byte) ([]uint64, error) {
	var found []uint64
	for next, more := uint64(0), true; more; {
		more = false
		err := r.Scan(prefix, binary.BigEndian.AppendUint64(slices.Clip(prefix), next), func(k, _ []byte) bool {
			n := numberAfter(prefix, k)
			found, next, more = append(found, n), n+1, true
			return false
		})
		if err != nil {
			return nil, err
		}
	}
	return found, nil
}

// load decodes the record under k, if there is one.
func load(r kv.Reader, k []byte, fields func(*codec.Codec)) (found bool, err error) {
	value, found, err := r.Get(k)
	if found && err == nil {
		err = codec.Decode(value, fields)
	}
	if err != nil {
		return false, fmt.Errorf("read consensus record %x: %w", k, err)
	}
	return found, nil
}

// prepare refuses databases of another format, and marks new ones. It syncs
// both, because a process that was killed may have left writes which can be
// read now and would still be lost with the power.
func prepare(log, state *kv.DB) error {
	dbs := []*kv.DB{log, state}
	var versions [2]uint64
	for i, db := range dbs {
		if _, err := load(db, key(tagVersion), func(c *codec.Codec) { codec.Uint(c, &versions[i]) }); err != nil {
			return err
		}
		if versions[i] > formatVersion {
			return fmt.Errorf("the consensus data has format %d and this release reads format %d: upgrade FluidFS", versions[i], formatVersion)
		}
	}
	if versions[0] == 0 && versions[1] != 0 {
		return fmt.Errorf("the consensus log is missing: %w", errAmnesia)
	}
	for i, db := range dbs {
		if versions[i] == 0 {
			if err := put(db, key(tagVersion), codec.Encode(versionField)); err != nil {
				return err
			}
		}
		if err := db.Sync(); err != nil {
			return err
		}
	}
	return nil
}

func put(db *kv.DB, k, value []byte) error {
	var b kv.Batch
	b.Put(k, value)
	return db.Write(&b)
}

func versionField(c *codec.Codec) {
	version := uint64(formatVersion)
	codec.Uint(c, &version)
	c.Require(version == formatVersion)
}

func nodeField[T ~uint64](id *T, c *codec.Codec) {
	codec.Uint(c, id)
	c.Require(validNode(ident.Node(*id)))
}

func validNode(id ident.Node) bool { return ident.First <= id && id <= ident.Last }

func counterField(c *codec.Codec, n *uint64) {
	codec.Uint(c, n)
	c.Require(*n < maxCounter)
}

// bytesField codes a length and that many bytes, limitBytes at most.
func bytesField(c *codec.Codec, p *[]byte, limitBytes uint64) {
	n := uint64(len(*p))
	codec.Uint(c, &n)
	c.Require(n <= limitBytes)
	if c.Decoding() && 0 < n && n <= limitBytes {
		*p = make([]byte, n)
	}
	c.Fixed(*p)
}
