package hc

import (
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

const (
	// A page ends with the pair that takes it past pageBytes. So that it fits
	// in a message, a machine keeps each key and value within maxValueBytes.
	pageBytes     = 256 << 10
	maxValueBytes = kv.MaxPagedBytes

	// This many snapshots are sent at once. Edges get only half of the places.
	maxDumps = 8

	// keepLogTicks is how long after a page its receiver may need the log.
	keepLogTicks = 100
)

// page is a piece of a snapshot.
type page struct {
	group  GroupID
	head   head
	number uint64 // from zero
	last   bool
	pairs  kv.Page
}

func (p *page) fields(c *codec.Codec) {
	versionField(c)
	codec.Uint(c, &p.group)
	p.head.fields(c)
	c.Require(p.head.term > 0 && max(p.head.index, p.head.term) < maxCounter)
	codec.Uint(c, &p.number)
	c.Bool(&p.last)
	p.pairs.Code(c)
}

// dump reads one group's state, as it was at one moment, out in pages.
type dump struct {
	group   *Group
	state   kv.Snapshot
	head    head
	pages   uint64
	nextKey []byte
	done    bool
}

func (h *Host) openDump(to Sender, id GroupID) (*dump, error) {
	g := h.Group(id)
	if g == nil {
		return nil, fmt.Errorf("this node does not know consensus group %d", id)
	}
	state, err := h.state.Snapshot()
	if err != nil {
		return nil, err
	}
	d := &dump{group: g, state: state}
	d.head, err = loadHead(state, id)

	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case err != nil:
	case d.head.index == 0:
		err = errors.New("this node is waiting for a snapshot itself")
	case h.dumps >= maxDumps || to.Edge && h.dumps >= maxDumps/2:
		err = errors.New("this node is busy sending other snapshots")
	default:
		h.dumps++
		return d, nil
	}
	state.Release()
	return nil, err
}

func (d *dump) next() ([]byte, error) {
	g := d.group
	g.host.mu.Lock()
	g.transfer.keepLogUntil = g.host.now + keepLogTicks
	g.host.mu.Unlock()

	pairs, next, err := kv.ReadPage(d.state, dataPrefix(g.id, d.head.edition), d.nextKey, int(min(pageBytes, g.host.logBytes)))
	p := page{group: g.id, head: d.head, number: d.pages, last: next == nil, pairs: pairs}
	d.pages, d.nextKey, d.done = d.pages+1, next, p.last
	return codec.Encode(p.fields), err
}

func (d *dump) close() {
	d.state.Release()
	h := d.group.host
	h.mu.Lock()
	defer h.mu.Unlock()
	h.dumps--
}
