package packs

import (
	"context"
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
	byBlob  map[chunk.Hash]*parcel // of those
	changed chan struct{}          // closed when a pack leaves or lands
}

// parcel is a pack from its first blob until it is in the catalogue.
type parcel struct {
	draft
	wanted  bool // somebody waits for it
	partial bool
	done    chan struct{}
	err     error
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
			p.open = &parcel{done: make(chan struct{})}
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
	p.s.spawn(func() {
		_, err := p.s.upload(p.s.life, &it.draft, p.s.writer)
		p.land(it, err)
	})
}

func (p *packer) land(it *parcel, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, r := range it.records {
		delete(p.byBlob, r.blob)
	}
	delete(p.flying, it)
	it.data, it.records, it.err = nil, nil, err
	close(it.done)
	p.announce()
	p.dispatch()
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
