package replication

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

// packedBlob is a blob in the form in which it travels.
type packedBlob struct {
	hash   chunk.Hash
	packed []byte
}

// exchange makes one request, and settles or requeues each of its transfers.
func (d *sender) exchange(offers, sends []*transfer) {
	request := d.requests.Add(1)
	var offered [][]byte
	for _, t := range offers {
		name := t.name()
		offered = append(offered, name[:])
	}
	var blobs []packedBlob
	var vouched []*transfer
	for _, t := range sends {
		packed := t.packed
		if packed == nil {
			var err error
			if packed, err = d.s.export(t.part); err != nil {
				d.settle(fmt.Errorf("%w: %w", errNotHere, err), t)
				continue
			}
		}
		blobs, vouched = append(blobs, packedBlob{t.name(), packed}), append(vouched, t)
	}
	if len(offers)+len(vouched) == 0 {
		return
	}
	client := d.to.client
	if len(vouched) > 0 && !vouched[0].form.IsWhole() && d.backlogBytes() <= maxBurstBytes {
		client = d.to.burst
	}
	receipt, collection, err := d.request(d.s.life, client, offered, blobs)
	var lacks []bool
	if err == nil {
		lacks, err = lacking(receipt, len(offers))
	}
	if err != nil {
		d.fail(request, err, append(vouched, offers...))
		return
	}
	for i, t := range offers {
		if lacks[i] {
			d.queueToSend(t)
		} else {
			vouched = append(vouched, t)
		}
	}
	for _, t := range vouched {
		t.collection = collection
	}
	d.settle(nil, vouched...)
}

// request is one call of the holder's Keep.
func (d *sender) request(ctx context.Context, client blobpb.BlobsClient, offered [][]byte, blobs []packedBlob) (receipt *blobpb.Missing, collection uint64, err error) {
	ctx, cancel := context.WithCancel(ctx)
	var sending sync.WaitGroup
	defer sending.Wait()
	defer cancel()
	silence := time.AfterFunc(requestTimeout, cancel)
	defer silence.Stop()
	stream, err := client.Keep(ctx)
	if err != nil {
		return nil, 0, err
	}
	sending.Go(func() {
		// After io.EOF, Recv has the holder's reason.
		if err := d.send(ctx, stream, offered, blobs); err != nil && !errors.Is(err, io.EOF) {
			cancel()
		}
	})
	for receipt == nil {
		reply, err := stream.Recv()
		if err != nil {
			return nil, 0, err
		}
		silence.Reset(requestTimeout)
		d.hear(reply)
		receipt, collection = reply.GetReceipt(), reply.GetCollection()
	}
	return receipt, collection, nil
}

func (d *sender) send(ctx context.Context, stream blobpb.Blobs_KeepClient, offered [][]byte, blobs []packedBlob) error {
	collection := d.s.Collection()
	if len(offered) > 0 {
		if err := stream.Send(&blobpb.KeepRequest{Offered: offered, Collection: collection}); err != nil {
			return err
		}
	}
	out := packer{ctx: ctx, to: d.to, send: func(pieces []*blobpb.Piece) error {
		return stream.Send(&blobpb.KeepRequest{Pieces: pieces, Collection: collection})
	}}
	for _, b := range blobs {
		if err := out.add(b.hash, b.packed); err != nil {
			return err
		}
	}
	if err := out.flush(); err != nil {
		return err
	}
	return stream.CloseSend()
}

func (d *sender) hear(reply *blobpb.KeepReply) {
	d.to.download.set(reply.GetBytesPerSecond())
	d.mu.Lock()
	defer d.mu.Unlock()
	d.waited.note()
	if d.heard.note(); reply.GetReceipt() == nil {
		d.inching.note()
	}
	d.share = int(min(reply.GetMaxCalls(), maxRequests))
	d.hire()
}
