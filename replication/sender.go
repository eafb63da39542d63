package replication

import (
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/chunk"
)

// A sender has at most maxRequests × requestBytes in memory and on the wire,
// which is 200 MB/s over a round trip of 80 ms.
const (
	maxRequests  = 16
	requestBytes = chunk.MaxBytes
	// firstRequests is how many it makes without a word from the holder on its
	// share, which holds for forgetShareAfter.
	firstRequests    = 4
	forgetShareAfter = 5 * time.Second

	// hungAfter is the silence after which a write turns to a stand-in, if there is one.
	hungAfter = 5 * time.Second

	// maxBurstBytes is about what one connection has on the wire at a time.
	maxBurstBytes = 3 << 20

	maxPending = 32 << 10
	maxNoted   = 32 << 10
	// The mesh ends calls to a silent node. This is for one whose disk hangs,
	// and counts from its last reply.
	requestTimeout = 5 * time.Minute
)

// sender pushes blobs to one holder. A blob is offered by its hash, and sent
// if the holder lacks it; each request carries a batch of both kinds. Nothing
// is retried here: a failure drops all that is queued, so that a dead holder
// costs nothing, and whoever still needs a receipt asks again.
type sender struct {
	s  *Service
	to *peer
	// When the holder last replied, and last did so in the middle of a request.
	heard, inching moment
	waited         moment        // since when a reply has been due
	requests       atomic.Uint64 // how many it has begun

	mu              sync.Mutex
	pending         map[chunk.Hash]*transfer
	pendingBytes    int64
	toOffer, toSend []*transfer
	workers, share  int
	// The sizes of small blobs that were new to this node. The holder can
	// hardly have them, so they skip the offer, once.
	fresh map[chunk.Hash]int64
	// Receipts that came before Secure asked for them. Each serves once, and
	// spares the holder reading back a whole file that it has just been sent.
	receipts map[chunk.Hash]*transfer
}

func newSender(s *Service, to *peer) *sender {
	return &sender{
		s: s, to: to,
		pending: map[chunk.Hash]*transfer{}, fresh: map[chunk.Hash]int64{}, receipts: map[chunk.Hash]*transfer{},
	}
}

func (d *sender) noteFresh(blob chunk.Hash, bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.fresh) >= maxNoted {
		clear(d.fresh)
	}
	d.fresh[blob] = bytes
}

func (d *sender) backlogBytes() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.pendingBytes
}

// push starts transfers for the blobs that have none, and returns one for
// each blob. A size is given for a head start: the blobs then count
// towards the backlog at once, and their receipts are kept.
func (d *sender) push(parts []part, bytesEach int64) ([]*transfer, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.pending)+len(parts) > maxPending {
		return nil, errBacklog
	}
	early := bytesEach > 0
	transfers := make([]*transfer, 0, len(parts))
	for _, p := range parts {
		blob := p.name()
		receipt := d.receipts[blob]
		if delete(d.receipts, blob); receipt != nil && !early && receipt.collection >= d.s.Collection() {
			transfers = append(transfers, receipt)
			continue
		}
		t := d.pending[blob]
		if t == nil {
			t = &transfer{part: p, bytes: bytesEach, early: early, done: make(chan struct{})}
			if bytes, fresh := d.fresh[blob]; fresh {
				delete(d.fresh, blob)
				t.bytes, d.toSend = bytes, append(d.toSend, t)
			} else {
				d.toOffer = append(d.toOffer, t)
			}
			d.pending[blob] = t
			d.pendingBytes += t.bytes
		}
		t.early, transfers = t.early && early, append(transfers, t)
	}
	d.hire()
	return transfers, nil
}

// forward sends a blob that the holder is known to lack, and the store need not have.
// It joins no transfer that is under way, which would look for it there.
func (d *sender) forward(p part, packed []byte) *transfer {
	t := &transfer{part: p, bytes: int64(len(packed)), packed: packed, done: make(chan struct{})}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.toSend, d.pendingBytes = append(d.toSend, t), d.pendingBytes+t.bytes
	d.hire()
	return t
}

// hung reports whether the holder has left requests without a word for long.
func (d *sender) hung() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.workers > 0 && d.waited.age() > hungAfter
}

// room returns how many requests may be under way. The caller holds d.mu.
func (d *sender) room() int {
	switch {
	case d.heard.age() <= forgetShareAfter:
		return min(max(d.share, 1), maxRequests)
	case d.pendingBytes <= firstRequests*requestBytes: // however it is cut up, it weighs no more
		return maxRequests
	}
	return firstRequests
}

// hire starts one more worker if there is work and room. The caller holds d.mu.
func (d *sender) hire() {
	if d.workers < d.room() && len(d.toOffer)+len(d.toSend) > 0 {
		if d.workers++; d.workers == 1 {
			d.waited.note()
		}
		d.s.spawn(d.work)
	}
}

func (d *sender) work() {
	for {
		offers, sends := d.take()
		if len(offers)+len(sends) == 0 {
			return
		}
		d.exchange(offers, sends)
		d.s.drained.Raise()
	}
}

// take returns the next request's worth, or retires the worker.
func (d *sender) take() (offers, sends []*transfer) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.workers > d.room() || len(d.toOffer)+len(d.toSend) == 0 {
		d.workers--
		return nil, nil
	}
	n, bytes := 0, int64(0)
	for ; n < min(len(d.toSend), maxRequestHashes); n++ {
		if bytes += d.toSend[n].bytes; n > 0 && bytes > requestBytes {
			break
		}
	}
	sends, d.toSend = d.toSend[:n:n], d.toSend[n:]
	n = min(len(d.toOffer), maxRequestHashes-n)
	offers, d.toOffer = d.toOffer[:n:n], d.toOffer[n:]
	d.hire()
	return offers, sends
}

func (d *sender) queueToSend(t *transfer) {
	info, _, _ := d.s.store.Stat(t.blob) // reading it will tell what is wrong
	bytes := t.form.Bytes(info.Bytes)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pendingBytes += bytes - t.bytes
	t.bytes, d.toSend = bytes, append(d.toSend, t)
}

// fail settles a request's transfers, and all that were waiting behind it.
func (d *sender) fail(request uint64, err error, transfers []*transfer) {
	if status.Code(err) == codes.ResourceExhausted {
		err = fullError{request}
	}
	d.mu.Lock()
	transfers = append(append(transfers, d.toOffer...), d.toSend...)
	d.toOffer, d.toSend = nil, nil
	d.mu.Unlock()
	d.settle(err, transfers...)
}

func (d *sender) settle(err error, transfers ...*transfer) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, t := range transfers {
		if d.pending[t.name()] == t {
			delete(d.pending, t.name())
		}
		d.pendingBytes -= t.bytes
		if t.err = err; err == nil && t.early {
			if len(d.receipts) >= maxNoted {
				clear(d.receipts)
			}
			d.receipts[t.name()] = t
		}
		close(t.done)
	}
}
