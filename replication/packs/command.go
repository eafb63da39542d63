package packs

import (
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// maxCommandItems bounds the blobs or packs that one command names.
const maxCommandItems = 4096

// command changes the catalogue. Each is safe whenever it is applied, and however often.
type command interface {
	kind() kind
	code(*codec.Codec)
	apply(*txn)
}

// kind is a part of the stored format.
type kind uint8

const (
	kindAdd kind = iota + 1
	kindVouch
	kindReport
	kindBegin
	kindDrop
)

var kinds = map[kind]func() command{
	kindAdd:    func() command { return new(add) },
	kindVouch:  func() command { return new(vouch) },
	kindReport: func() command { return new(report) },
	kindBegin:  func() command { return new(begin) },
	kindDrop:   func() command { return new(drop) },
}

func encodeCommand(c command) []byte { return codec.Append([]byte{version, byte(c.kind())}, c.code) }

func decodeCommand(data []byte) (command, error) {
	if len(data) < 2 || data[0] != version || kinds[kind(data[1])] == nil {
		return nil, codec.ErrMalformed
	}
	c := kinds[kind(data[1])]()
	return c, codec.Decode(data[2:], c.code)
}

func codeBlobs(c *codec.Codec, blobs *[]chunk.Hash) {
	codec.Slice(c, blobs, func(blob *chunk.Hash, c *codec.Codec) { c.Fixed(blob[:]) })
}

// writer is the node that a command comes from, and its long write, if it has one.
type writer struct {
	node  ident.Node
	long  bool
	since uint64 // the collection in which that began
}

func (w *writer) code(c *codec.Codec) {
	codec.Uint(c, &w.node)
	c.Bool(&w.long)
	codec.Uint(c, &w.since)
}

// add enters a pack that has been uploaded. Without a writer it is a collection's, and
// only gives a new place to blobs that the catalogue has.
type add struct {
	writer
	pack    pack
	lives   lives // of the buckets, from before they took it
	records []record
}

// record is the next in a pack.
type record struct {
	blob   chunk.Hash
	length int64
}

func (*add) kind() kind { return kindAdd }

func (a *add) code(c *codec.Codec) {
	a.writer.code(c)
	a.pack.code(c)
	a.lives.code(c)
	bytes := int64(1)
	codec.Slice(c, &a.records, func(r *record, c *codec.Codec) {
		c.Fixed(r.blob[:])
		c.Int(&r.length)
		c.Require(r.length > 0 && r.length <= maxPackBytes)
		bytes += r.length
	})
	c.Require(bytes == a.pack.bytes && a.pack.liveBlobs == 0 && a.pack.liveBytes == 0)
}

// vouch keeps blobs from the present collection.
type vouch struct {
	writer
	blobs []chunk.Hash
}

func (*vouch) kind() kind { return kindVouch }

func (v *vouch) code(c *codec.Codec) {
	v.writer.code(c)
	codeBlobs(c, &v.blobs)
}

// report tells of buckets' lives, and of what they were seen to have and to lack in those.
type report struct {
	lives    lives
	findings []finding
}

type finding struct {
	id           packID
	has, hasLost holdings
}

func (*report) kind() kind { return kindReport }

func (r *report) code(c *codec.Codec) {
	r.lives.code(c)
	codec.Slice(c, &r.findings, func(f *finding, c *codec.Codec) {
		f.id.code(c)
		f.has.code(c)
		f.hasLost.code(c)
	})
}

// begin starts a collection, and ends all earlier ones.
type begin struct{ collection uint64 }

func (*begin) kind() kind            { return kindBegin }
func (b *begin) code(c *codec.Codec) { codec.Uint(c, &b.collection) }

// drop gives up blobs that a collection found no recipe for.
type drop struct {
	collection uint64
	blobs      []chunk.Hash
	last       bool
}

func (*drop) kind() kind { return kindDrop }

func (d *drop) code(c *codec.Codec) {
	codec.Uint(c, &d.collection)
	codeBlobs(c, &d.blobs)
	c.Bool(&d.last)
}
