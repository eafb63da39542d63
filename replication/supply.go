package replication

import (
	"context"
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/chunk"
)

// maxUnreceipted is how many blobs Secure lets one holder owe at a time.
const maxUnreceipted = 8 * maxRequestHashes

// maxRelayed bounds the memory of a supply, since a blob's size is not known
// until it has come.
const maxRelayed = 32

// supply is one attempt to get a holder's receipt for all that it owes of some needs.
type supply struct {
	c      *Container
	to     *sender
	owes   owing
	landed func()
	// collection is the lowest number on the receipts so far.
	collection uint64

	batch []part
	owed  []*transfer
	// elsewhere are those that the holder lacks, and this node too: a file that
	// was renamed or copied from another container need never have been here.
	elsewhere []*transfer
}

func (p *supply) run(ctx context.Context, needs []Need) error {
	for _, need := range needs {
		err := need.Recipe.Parts(ctx, hastyGetter{p.c.s, p.c.id}, need.Old, func(err error) error { return err }, func(e chunk.Extent) error {
			if form, owed := p.owes(e.Blob, e.BlobBytes()); owed {
				p.batch = append(p.batch, part{e.Blob, form})
			}
			if len(p.batch) < maxRequestHashes {
				return nil
			}
			return p.flush(ctx, maxUnreceipted-maxRequestHashes)
		})
		if err != nil {
			return err
		}
	}
	if err := p.flush(ctx, 0); err != nil {
		return err
	}
	return p.relay(ctx)
}

func (p *supply) flush(ctx context.Context, untilOwed int) error {
	started, err := p.to.push(p.batch, 0)
	if err != nil {
		return err
	}
	for p.batch, p.owed = p.batch[:0], append(p.owed, started...); len(p.owed) > untilOwed; p.owed = p.owed[1:] {
		switch err := p.owed[0].wait(ctx); {
		case err == nil:
			p.count(p.owed[0])
		case !errors.Is(err, errNotHere):
			return err
		default:
			if p.elsewhere = append(p.elsewhere, p.owed[0]); len(p.elsewhere) == maxRelayed {
				if err := p.relay(ctx); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// relay fetches blobs and passes them on. The sender does not do that itself: it
// serves every container, and must not wait for the holders of one.
func (p *supply) relay(ctx context.Context) error {
	missed := p.elsewhere
	p.elsewhere = nil
	blobs := make([]chunk.Hash, len(missed))
	for i, t := range missed {
		blobs[i] = t.blob
	}
	var sent []*transfer
	for i, f := range p.c.s.fetch(p.c.id, 0, blobs...) {
		if err := f.waitInsteadOf(ctx, missed[i].err); err != nil {
			return err
		}
		packed := f.packed
		if !missed[i].form.IsWhole() {
			data, err := f.bytes(blobs[i])
			if err == nil {
				packed, err = missed[i].pack(data)
			}
			if err != nil {
				return err
			}
		}
		sent = append(sent, p.to.forward(missed[i].part, packed))
	}
	for _, t := range sent {
		if err := t.wait(ctx); err != nil {
			return fmt.Errorf("passing on blob %s: %w", t.blob, err)
		}
		p.count(t)
	}
	return nil
}

func (p *supply) count(receipt *transfer) {
	p.collection = min(p.collection, receipt.collection)
	p.landed()
}
