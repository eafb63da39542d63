package gossip

import (
	"encoding/binary"
	"fmt"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
)

// format is the version of the messages.
const format = 1

const (
	// The room in a message for ops and their blobs: at first, and once it is
	// known that there is more.
	smallRoomBytes = 128 << 10
	bulkRoomBytes  = 2 << 20

	maxPages = 64
)

// message is a request or its reply. Whoever answers keeps nothing between two
// requests that the second relies on.
type message struct {
	// opens marks the first request of a round. Its digest is of all the topics
	// that the two nodes share, but for the logs that its pages are about.
	opens  bool
	digest uint64
	// index lists all the sender's topics. It answers a digest that is wrong,
	// and is answered by the other's.
	index []mark
	// pages has, in a reply, one for each of the request's whose container the sender follows.
	pages []page

	roomBytes uint32 // for ops in the reply; zero asks for none
	relay     bool   // the ops are to be passed on within the receiver's site
	connected bool   // the sender has a leader in reach for each of its logs
	earnings  uint32 // in millionths
}

// page is where a node stands in one container, and ops that the other lacks.
type page struct {
	container ident.Container
	applied   hc.Position
	summary   pool.Summary
	closed    bool   // the sender takes no ops for now
	taken     uint32 // in a reply: how many of the request's ops were new

	ops    []pool.Entry
	parcel []byte
	more   bool // there are ops that did not fit
	guess  bool // the ops were picked without the receiver's summary
}

func (m *message) code(c *codec.Codec) {
	c.Bool(&m.opens)
	codec.Uint(c, &m.digest)
	codec.Slice(c, &m.index, func(k *mark, c *codec.Codec) {
		codec.Uint(c, &k.topic)
		codec.Uint(c, &k.digest)
	})
	codec.Slice(c, &m.pages, (*page).code)
	codec.Uint(c, &m.roomBytes)
	c.Bool(&m.relay)
	c.Bool(&m.connected)
	codec.Uint(c, &m.earnings)
	c.Require(len(m.pages) <= maxPages && m.roomBytes <= bulkRoomBytes)
}

func (p *page) code(c *codec.Codec) {
	codec.Uint(c, &p.container)
	codec.Uint(c, &p.applied.Generation)
	codec.Uint(c, &p.applied.Index)
	p.summary.Code(c)
	c.Bool(&p.closed)
	codec.Uint(c, &p.taken)
	codec.Slice(c, &p.ops, (*pool.Entry).Code)
	parcel := string(p.parcel)
	if c.String(&parcel); c.Decoding() && parcel != "" {
		p.parcel = []byte(parcel)
	}
	c.Bool(&p.more)
	c.Bool(&p.guess)
}

func (p *page) bytes() int { return len(codec.Encode(p.code)) }

func (m *message) encode() []byte { return codec.Append(append(make([]byte, 0, 256), format), m.code) }

func decode(data []byte) (m message, err error) {
	version, n := binary.Uvarint(data)
	switch {
	case n <= 0 || version == 0:
		return m, codec.ErrMalformed
	case version > format:
		return m, fmt.Errorf("gossip has format %d, and this release reads up to %d: upgrade FluidFS on the older node", version, format)
	}
	err = codec.Decode(data[n:], m.code)
	return m, err
}
