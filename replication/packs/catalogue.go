package packs

import (
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// The catalogue's keys begin with one of these.
const (
	headKey   = 'h'
	packKey   = 'p' // and its id
	blobKey   = 'b' // and its name
	uploadKey = 'u' // and a node
)

// pageRecords bounds how long a scan keeps the state from changing.
const pageRecords = 1024

// head is the catalogue as a whole.
type head struct {
	// collection is the last to have begun. While it is sweeping, it may give up blobs.
	collection uint64
	sweeping   bool
	// lives are the latest that the buckets are known to have had. Holdings are of these.
	lives lives

	packs, blobs, bytes, liveBytes, lostPacks, uncoded int64
	lacking                                            [maxPlaces]Amount
}

// lives has an incarnation for each place, or zero.
type lives [maxPlaces]bucket.Incarnation

func (l *lives) code(c *codec.Codec) {
	for place := range l {
		codec.Uint(c, &l[place])
	}
}

func (h *head) code(c *codec.Codec) {
	format := uint8(version)
	codec.Uint(c, &format)
	codec.Uint(c, &h.collection)
	c.Bool(&h.sweeping)
	h.lives.code(c)
	for _, count := range []*int64{&h.packs, &h.blobs, &h.bytes, &h.liveBytes, &h.lostPacks, &h.uncoded} {
		c.Int(count)
	}
	for place := range h.lacking {
		c.Int(&h.lacking[place].Packs)
		c.Int(&h.lacking[place].Bytes)
	}
}

// count adds a pack to the totals or, with a sign of -1, takes it from them.
func (h *head) count(p pack, sign int64) {
	h.packs, h.blobs = h.packs+sign, h.blobs+sign*p.liveBlobs
	h.bytes, h.liveBytes = h.bytes+sign*p.bytes, h.liveBytes+sign*p.liveBytes
	if p.spare() < 0 {
		h.lostPacks += sign
		return
	}
	if p.owed() == shard && p.held[whole] != 0 {
		h.uncoded += sign
	}
	for place := range p.bare().each() {
		h.lacking[place].Packs += sign
		h.lacking[place].Bytes += sign * p.objectBytes(p.owed())
	}
}

// entry is where a blob's record is.
type entry struct {
	pack           packID
	offset, length int64
	// vouched is the last collection in which a writer counted on the blob.
	vouched uint64
}

func (e *entry) code(c *codec.Codec) {
	e.pack.code(c)
	c.Int(&e.offset)
	c.Int(&e.length)
	codec.Uint(c, &e.vouched)
}

// upload says that a node has been storing one long write since a collection, and still
// was in another. No recipe has those blobs yet.
type upload struct{ since, last uint64 }

func (u *upload) code(c *codec.Codec) {
	codec.Uint(c, &u.since)
	codec.Uint(c, &u.last)
}

func keyOfPack(id packID) []byte       { return append([]byte{packKey}, id[:]...) }
func keyOfBlob(blob chunk.Hash) []byte { return append([]byte{blobKey}, blob[:]...) }
func keyOfUpload(node ident.Node) []byte {
	return binary.BigEndian.AppendUint64([]byte{uploadKey}, uint64(node))
}

// catalogue reads one state. After its first failure it finds nothing.
type catalogue struct {
	kv  kv.Reader
	err error
	head
}

func openCatalogue(r kv.Reader) *catalogue {
	c := &catalogue{kv: r}
	value, found, err := r.Get([]byte{headKey})
	switch {
	case err != nil || !found:
		c.err = err
	case len(value) > 0 && value[0] > version:
		c.err = errNewer(value[0])
	default:
		c.decode([]byte{headKey}, value, c.code)
	}
	return c
}

func errNewer(format byte) error {
	return fmt.Errorf("the catalogue of packs has format %d, and this FluidFS knows only %d: upgrade it", format, version)
}

func (c *catalogue) decode(key, value []byte, fields func(*codec.Codec)) (ok bool) {
	if err := codec.Decode(value, fields); err != nil {
		c.err = cmp.Or(c.err, fmt.Errorf("key %x of the catalogue of packs: %w", key, err))
	}
	return c.err == nil
}

func (c *catalogue) get(key []byte, fields func(*codec.Codec)) bool {
	value, found, err := c.kv.Get(key)
	c.err = cmp.Or(c.err, err)
	return found && c.decode(key, value, fields)
}

func (c *catalogue) pack(id packID) (p pack, found bool) {
	found = c.get(keyOfPack(id), p.code)
	return p, found
}

// location is a blob's entry, and the pack that it names.
type location struct {
	blob chunk.Hash
	entry
	in pack
}

func (c *catalogue) locate(blob chunk.Hash) (l location, found bool) {
	if l.blob = blob; !c.get(keyOfBlob(blob), l.code) {
		return l, false
	}
	if l.in, found = c.pack(l.pack); !found || l.offset < 1 || l.length < 1 || l.length > l.in.bytes-l.offset {
		c.err = cmp.Or(c.err, fmt.Errorf("the catalogue has blob %s outside any pack: %w", blob, codec.ErrMalformed))
	}
	return l, c.err == nil
}

// page visits some keys that have a prefix, from one on, and returns where to go on, or nil.
func (c *catalogue) page(prefix byte, from []byte, visit func(key, value []byte)) (next []byte) {
	left := pageRecords
	err := c.kv.Scan([]byte{prefix}, from, func(key, value []byte) bool {
		if left--; left < 0 {
			next = append(next, key...)
			return false
		}
		visit(key, value)
		return c.err == nil
	})
	if c.err = cmp.Or(c.err, err); c.err != nil {
		return nil
	}
	return next
}

func (c *catalogue) pageOfPacks(from []byte) (packs []pack, next []byte) {
	next = c.page(packKey, from, func(key, value []byte) {
		if p := (pack{}); c.decode(key, value, p.code) {
			packs = append(packs, p)
		}
	})
	return packs, next
}
