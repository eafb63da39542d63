package replication

import (
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

// A sender has at most maxRequests × requestBytes in memory and on the wire,
// which is 150 MB/s over a round trip of 80 ms.
const (
	maxRequests  = 12
	requestBytes = chunk.MaxBytes
	maxPending   = 32 << 10
	maxFresh     = 32 << 10
	// The mesh ends calls to a silent node. This is for one whose disk hangs,
	// and is long enough for a full window on a thin link.
	requestTimeout = 5 * time.Minute
)

var errBacklog = errors.New("too many blobs are waiting for the node")

// transfer is one blob on its way to one holder.
type transfer struct {
	blob  chunk.Hash
	bytes int64 // zero until it matters
	done  chan struct{}
	err   error // nil once done is a receipt
}

// sender pushes blobs to one holder. A blob is offered by its hash, and sent
// if the holder lacks it; each request carries a batch of both kinds. Nothing
// is retried here: a failure drops all that is queued, so that a dead holder
// costs nothing, and whoever still needs a receipt asks again.
type sender struct {
	s      *Service
	client blobpb.BlobsClient

	mu              sync.Mutex
	pending         map[chunk.Hash]*transfer
	pendingBytes    int64
	toOffer, toSend []*transfer
	workers         int
	// The sizes of small blobs that were new to this node. The holder can
	// hardly have them, so they skip the offer, once.
	fresh map[chunk.Hash]int64
}

func (d *sender) noteFresh(blob chunk.Hash, bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.fresh) >= maxFresh {
		clear(d.fresh)
	}
	d.fresh[blob] = bytes
}

func (d *sender) backlogBytes() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.pendingBytes
}

// push starts transfers for the blobs that have none, and returns one for each
// blob. If bytesEach is known, the blobs count towards the backlog at once.
func (d *sender) push(blobs []chunk.Hash, bytesEach int64) ([]*transfer, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.pending)+len(blobs) > maxPending {
		return nil, errBacklog
	}
	transfers := make([]*transfer, len(blobs))
	for i, blob := range blobs {
		t := d.pending[blob]
		if t == nil {
			t = &transfer{blob: blob, bytes: bytesEach, done: make(chan struct{})}
			if bytes, fresh := d.fresh[blob]; fresh {
				delete(d.fresh, blob)
				t.bytes, d.toSend = bytes, append(d.toSend, t)
			} else {
				d.toOffer = append(d.toOffer, t)
			}
			d.pending[blob] = t
			d.pendingBytes += t.bytes
		}
		transfers[i] = t
	}
	d.hire()
	return transfers, nil
}

// hire starts one more worker if there is work and room. The caller holds d.mu.
func (d *sender) hire() {
	if d.workers < maxRequests && len(d.toOffer)+len(d.toSend) > 0 {
		d.workers++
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
		d.s.drained.raise()
	}
}

// take returns the next request's worth, or retires the worker.
func (d *sender) take() (offers, sends []*transfer) {
	d.mu.Lock()
	defer d.mu.Unlock()
	n, bytes := 0, int64(0)
	for ; n < min(len(d.toSend), maxRequestHashes); n++ {
		if bytes += d.toSend[n].bytes; n > 0 && bytes > requestBytes {
			break
		}
	}
	sends, d.toSend = d.toSend[:n:n], d.toSend[n:]
	n = min(len(d.toOffer), maxRequestHashes-n)
	offers, d.toOffer = d.toOffer[:n:n], d.toOffer[n:]
	if len(offers)+len(sends) == 0 {
		d.workers--
	}
	d.hire()
	return offers, sends
}

// exchange makes one request, and settles or requeues each of its transfers.
func (d *sender) exchange(offers, sends []*transfer) {
	ctx, cancel := context.WithTimeout(d.s.life, requestTimeout)
	defer cancel()
	request := new(blobpb.KeepRequest)
	for _, t := range offers {
		request.Offered = append(request.Offered, t.blob[:])
	}
	var vouched []*transfer
	for _, t := range sends {
		packed, err := d.s.export(ctx, t.blob)
		if err != nil {
			d.settle(err, t)
			continue
		}
		request.Blobs = append(request.Blobs, &blobpb.Blob{Hash: t.blob[:], Packed: packed})
		vouched = append(vouched, t)
	}
	if len(offers)+len(vouched) == 0 {
		return
	}
	reply, err := d.client.Keep(ctx, request)
	var lacks []bool
	if err == nil {
		lacks, err = lacking(reply, len(offers))
	}
	if err != nil {
		d.fail(err, append(vouched, offers...))
		return
	}
	for i, t := range offers {
		if lacks[i] {
			d.queueToSend(t)
		} else {
			vouched = append(vouched, t)
		}
	}
	d.settle(nil, vouched...)
}

func (d *sender) queueToSend(t *transfer) {
	bytes := int64(chunk.MaxBytes)
	if info, found, err := d.s.store.Stat(t.blob); found && err == nil {
		bytes = info.Bytes
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pendingBytes += bytes - t.bytes
	t.bytes, d.toSend = bytes, append(d.toSend, t)
}

// fail settles a request's transfers, and all that were waiting behind it.
func (d *sender) fail(err error, transfers []*transfer) {
	if status.Code(err) == codes.ResourceExhausted {
		err = syscall.ENOSPC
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
		delete(d.pending, t.blob)
		d.pendingBytes -= t.bytes
		t.err = err
		close(t.done)
	}
}
