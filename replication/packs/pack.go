package packs

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"iter"
	"math/bits"
	"strings"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// A pack is a version byte, and then records: a blob's name, a length u32, and the blob as
// blobstore packs it, compressed where that pays. So a pack can be checked by itself.
// A bucket has all of it under one name, or the shard of its place under another.

const (
	version     = 1
	packsPrefix = "packs/"

	fullPackBytes = 8 << 20
	maxPackBytes  = 2 * fullPackBytes
	// maxPackBlobs keeps the command that enters a pack in the catalogue small.
	maxPackBlobs = 4096
	// minCodedBytes is the size below which coding saves less than its requests cost.
	minCodedBytes = 64 << 10

	recordHeaderBytes = len(chunk.Hash{}) + 4
	maxPlaces         = 8
)

// places is a set of buckets.
type places uint8

func only(place int) places { return 1 << place }

func (ps places) has(place int) bool { return ps&only(place) != 0 }
func (ps places) count() int         { return bits.OnesCount8(uint8(ps)) }

// without takes away those that have an error.
func (ps places) without(errs []error) places {
	for place, err := range errs {
		if err != nil {
			ps &^= only(place)
		}
	}
	return ps
}

func (ps places) each() iter.Seq[int] {
	return func(yield func(int) bool) {
		for place := range maxPlaces {
			if ps.has(place) && !yield(place) {
				return
			}
		}
	}
}

// packID is the collection in which a pack was written, and then random bytes.
type packID [20]byte

func newPackID(collection uint64) (id packID) {
	binary.BigEndian.PutUint64(id[:], collection)
	rand.Read(id[8:])
	return id
}

func (id packID) collection() uint64 { return binary.BigEndian.Uint64(id[:]) }
func (id packID) String() string     { return hex.EncodeToString(id[:]) }

func (id *packID) code(c *codec.Codec) {
	collection := id.collection()
	if codec.Uint(c, &collection); c.Decoding() {
		binary.BigEndian.PutUint64(id[:], collection)
	}
	c.Fixed(id[8:])
}

// form is what an object is of its pack.
type form uint8

const (
	whole form = iota
	shard
)

var suffixes = [...]string{whole: ".pack", shard: ".shard"}

func (id packID) name(f form) string { return packsPrefix + id.String() + suffixes[f] }

// parseName reports false for any name that name would not give.
func parseName(name string) (id packID, f form, ok bool) {
	digits, _, _ := strings.Cut(strings.TrimPrefix(name, packsPrefix), ".")
	raw, _ := hex.DecodeString(digits)
	copy(id[:], raw)
	if name == id.name(shard) {
		return id, shard, true
	}
	return id, whole, name == id.name(whole)
}

// holdings are the buckets that have a pack, by form.
type holdings [2]places

func (h *holdings) code(c *codec.Codec) {
	codec.Uint(c, &h[whole])
	codec.Uint(c, &h[shard])
}

// pack is the catalogue's record of one.
type pack struct {
	id    packID
	bytes int64
	// Of its width of buckets, data yield it. If that is one, it has no shards.
	data, width uint8
	writer      ident.Node // zero for a collection
	held        holdings
	// These count the blobs that the catalogue looks for here.
	liveBlobs, liveBytes int64
}

func (p *pack) code(c *codec.Codec) {
	p.id.code(c)
	c.Int(&p.bytes)
	codec.Uint(c, &p.data)
	codec.Uint(c, &p.width)
	codec.Uint(c, &p.writer)
	p.held.code(c)
	c.Int(&p.liveBlobs)
	c.Int(&p.liveBytes)
	c.Require(p.bytes > 0 && p.bytes <= maxPackBytes && p.width > 0 && p.width <= maxPlaces)
	c.Require(p.data == 1 && p.held[shard] == 0 || p.erasure().Valid() && p.data < p.width)
	c.Require((p.held[whole]|p.held[shard])&^p.everywhere() == 0)
}

func (p pack) everywhere() places { return 1<<p.width - 1 }

func (p pack) erasure() erasure.Code { return erasure.Code{Data: p.data, Parity: p.width - p.data} }

// owed returns the form that every bucket is to have. Whole copies of a coded pack are stand-ins.
func (p pack) owed() form {
	if p.data > 1 {
		return shard
	}
	return whole
}

func (p pack) lacking() places { return p.everywhere() &^ p.held[p.owed()] }

// bare returns the buckets that have the pack in no form.
func (p pack) bare() places { return p.lacking() &^ p.held[whole] }

func (p pack) objectBytes(f form) int64 {
	if f == whole {
		return p.bytes
	}
	return (p.bytes + int64(p.data) - 1) / int64(p.data)
}

// spare returns how many more buckets could be lost, if the worst were chosen. It is
// negative if those that have the pack do not yield it.
func (p pack) spare() int {
	shards := (p.held[shard] &^ p.held[whole]).count()
	return p.held[whole].count() + max(shards-int(p.data)+1, 0) - 1
}

// yieldedBy reports whether some of the buckets are enough to read the pack.
func (p pack) yieldedBy(ps places) bool {
	p.held = holdings{p.held[whole] & ps, p.held[shard] & ps}
	return p.spare() >= 0
}

// objects returns what each bucket has of a pack's bytes in one form.
func (p pack) objects(data []byte, f form) [][]byte {
	if f == shard {
		return p.erasure().Shards(data)
	}
	objects := make([][]byte, p.width)
	for place := range objects {
		objects[place] = data
	}
	return objects
}

func appendRecord(data []byte, blob chunk.Hash, packed []byte) []byte {
	data = binary.LittleEndian.AppendUint32(append(data, blob[:]...), uint32(len(packed)))
	return append(data, packed...)
}

var errBadPack = fmt.Errorf("the pack is damaged: %w", blobstore.ErrCorrupt)

// cutRecord returns the first record of some, once it has checked the blob against its name.
func cutRecord(data []byte) (blob chunk.Hash, packed, rest []byte, err error) {
	if len(data) < recordHeaderBytes {
		return blob, nil, nil, errBadPack
	}
	blob, rest = chunk.Hash(data), data[recordHeaderBytes:]
	length := int64(binary.LittleEndian.Uint32(data[len(blob):]))
	if length > int64(len(rest)) {
		return blob, nil, nil, errBadPack
	}
	_, err = blobstore.Unpack(blob, rest[:length])
	return blob, rest[:length], rest[length:], err
}

// verify checks that some bytes are as long as the pack, and that each blob in them is sound.
func (p pack) verify(data []byte) (err error) {
	rest, known := bytes.CutPrefix(data, []byte{version})
	if !known || int64(len(data)) != p.bytes {
		return errBadPack
	}
	for len(rest) > 0 && err == nil {
		_, _, rest, err = cutRecord(rest)
	}
	return err
}
