package packs

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
)

const (
	// maxUploads bounds the packs on their way. With the one that is open, they are all that is in memory.
	maxUploads = 4
	// linger lets writers that come together share a pack.
	linger = 2 * time.Millisecond
)

// packer gathers the blobs of all writers into one open pack. That leaves when it is full
// or, if somebody waits for it, when no other that is less than full is on its way. So the
// more writers there are, or the farther the buckets, the larger the packs.
type packer struct {
	s *Store

	mu      sync.Mutex
	open    *parcel
	flying  map[*parcel]bool
	byBlob  map[chunk.Hash]*parcel // of all parcels
	changed chan struct{}          // closed when a pack leaves or lands
}

// parcel is a pack from its first blob until it is in the catalogue.
type parcel struct {
	draft
	wanted  bool // somebody waits for it
	partial bool
	// Once it is done, it has failed, or else is durable and on its way to the log.
	done, settled chan struct{}
	id            packID
	err           error
}

func (p *packer) init(s *Store) {
	p.s, p.flying, p.byBlob, p.changed = s, map[*parcel]bool{}, map[chunk.Hash]*parcel{}, make(chan struct{})
}

// find returns the parcel that has a blob, or nil.
func (p *packer) find(blob chunk.Hash) *parcel {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.byBlob[blob]
}

// offer returns the parcel that has taken a blob, or else when to try again.
func (p *packer) offer(blob chunk.Hash, packed []byte) (_ *parcel, room <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.byBlob[blob] == nil {
		if p.open == nil {
			p.open = &parcel{done: make(chan struct{}), settled: make(chan struct{})}
		} else if p.s.isFull(&p.open.draft) {
			return nil, p.changed
		}
		p.open.add(blob, packed)
		p.byBlob[blob] = p.open
		defer p.dispatch()
	}
	return p.byBlob[blob], nil
}

// want has a parcel leave as soon as it may.
func (p *packer) want(it *parcel) {
	p.mu.Lock()
	defer p.mu.Unlock()
	it.wanted = true
	p.dispatch()
}

// dispatch sends the open pack, if it is due. It needs p.mu held.
func (p *packer) dispatch() {
	it := p.open
	if it == nil || len(p.flying) >= maxUploads {
		return
	}
	it.partial = !p.s.isFull(&it.draft)
	for other := range p.flying {
		if it.partial && other.partial {
			return
		}
	}
	if it.partial && !it.wanted {
		return
	}
	p.open, p.flying[it] = nil, true
	p.announce()
	p.s.spawn(func() { p.send(it) })
}

// send does not wait for the log: the pack's command shares a slot with the ops that need it.
func (p *packer) send(it *parcel) {
	a, err := p.s.upload(p.s.life, &it.draft)
	if err == nil {
		a.writer = p.s.writer()
		a.pack.writer, it.id = a.node, a.pack.id
		err = p.s.log.Attach(encodeCommand(a))
	}
	if err != nil {
		p.forget(it)
	}
	p.land(it, err)
	for err == nil {
		changed := p.s.log.Changed()
		if p.isSettled(it) {
			break
		}
		select {
		case <-changed:
		case <-p.s.life.Done():
			err = p.s.life.Err()
		}
	}
	p.forget(it)
	close(it.settled)
}

// isSettled reports whether the catalogue has no more to learn from a parcel. To say so too
// early costs at most an upload.
func (p *packer) isSettled(it *parcel) (settled bool) {
	err := p.s.read(func(c *catalogue) {
		_, known := c.pack(it.id)
		settled = known || c.collection != it.id.collection() || !slices.ContainsFunc(it.records, func(r record) bool {
			l, found := c.locate(r.blob)
			return !found || l.vouched < c.collection
		})
	})
	return settled || err != nil
}

func (p *packer) land(it *parcel, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.flying, it)
	it.data, it.err = nil, err
	close(it.done)
	p.announce()
	p.dispatch()
}

// forget is for a parcel that has left.
func (p *packer) forget(it *parcel) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, r := range it.records {
		if p.byBlob[r.blob] == it {
			delete(p.byBlob, r.blob)
		}
	}
}

func (p *packer) announce() {
	close(p.changed)
	p.changed = make(chan struct{})
}

// moving reports whether some pack may be taken to be getting on, however slowly.
func (p *packer) moving() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for it := range p.flying {
		if it.busyUntil.Load() > time.Now().UnixNano() {
			return true
		}
	}
	return false
}

// await waits for a channel, and meanwhile tells of progress.
func (p *packer) await(ctx context.Context, c <-chan struct{}, progress func()) error {
	tick := time.NewTicker(progressInterval)
	defer tick.Stop()
	for {
		select {
		case <-c:
			return nil
		case <-tick.C:
			if p.moving() {
				progress()
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
