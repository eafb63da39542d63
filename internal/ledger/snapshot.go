package ledger

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/s2"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

const (
	pageBytes     = 256 << 10
	maxFrameBytes = 4*pageBytes + 2*kv.MaxPagedBytes
)

// frame is a piece of a snapshot, which is an S2 stream of those, each after its length.
type frame struct {
	tally tally
	page  kv.Page
	last  bool
}

func (f *frame) code(c *codec.Codec) {
	f.tally.code(c)
	f.page.Code(c)
	c.Bool(&f.last)
}

func dump(to io.Writer, state kv.Reader, t tally) (err error) {
	w := s2.NewWriter(to, s2.WriterConcurrency(1), s2.WriterBlockSize(pageBytes))
	for f, from := (frame{tally: t}), []byte(nil); !f.last && err == nil; {
		if f.page, from, err = kv.ReadPage(state, nil, from, pageBytes); err == nil {
			f.last = from == nil
			data := encode(f.code)
			_, err = w.Write(append(binary.AppendUvarint(nil, uint64(len(data))), data...))
		}
	}
	return cmp.Or(err, w.Close())
}

// install replaces the state by the latest snapshot. Until that is whole, the machines
// keep the one that they have.
func (r *runner) install(ctx context.Context) error {
	at, stream, err := r.cfg.Log.Snapshot(ctx)
	if err != nil {
		return fmt.Errorf("fetch a snapshot: %w", err)
	}
	defer stream.Close()
	if at.Slot() <= r.head.at.Slot() {
		return fmt.Errorf("the buckets have neither slot %d of the log nor a snapshot past it", r.head.at.Slot()+1)
	}
	to := head{edition: r.head.edition + 1, at: at}
	if err = r.stage(s2.NewReader(stream), &to); err == nil {
		if err = r.adopt(to); err != nil {
			err = fatal{fmt.Errorf("the snapshot in the buckets: %w", err)}
		}
	}
	if sweepErr := r.sweep(); sweepErr != nil {
		return fatal{sweepErr}
	}
	return err
}

func (l *Ledger) stage(stream *s2.Reader, to *head) error {
	for f := (frame{}); !f.last; to.tally = f.tally {
		if err := f.read(stream); errors.Is(err, errNewer) {
			return fatal{fmt.Errorf("the snapshot in the buckets: %w", err)}
		} else if err != nil {
			return fmt.Errorf("fetch a snapshot: %w", err)
		}
		var b kv.Batch
		f.page.CopyTo(kv.PrefixedWriter(&b, editionPrefix(to.edition)))
		if err := l.cfg.State.Write(&b); err != nil {
			return fatal{fmt.Errorf("store a snapshot: %w", err)}
		}
	}
	return nil
}

func (f *frame) read(stream *s2.Reader) error {
	size, err := binary.ReadUvarint(stream)
	if err != nil {
		return err
	} else if size > maxFrameBytes {
		return codec.ErrMalformed
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(stream, data); err != nil {
		return err
	}
	return decode(data, f.code)
}

// adopt moves on to an edition that is whole. It may have the offer, in a slot that is gone.
func (r *runner) adopt(to head) error {
	was, wasErr := r.lastNonce(r.head)
	nonce, err := r.lastNonce(to)
	if err = cmp.Or(wasErr, err); err == nil && nonce != was {
		err = r.checkSent(nonce)
	}
	if err == nil {
		err = r.moveHead(new(kv.Batch), to)
	}
	if err == nil {
		err = r.advance(everyTag, true)
	}
	if err == nil {
		r.moved(nonce)
	}
	return err
}

// sweep deletes the edition before the present one, and what there is of the next.
func (l *Ledger) sweep() (err error) {
	for _, edition := range [...]uint64{l.head.edition - 1, l.head.edition + 1} {
		for from := editionPrefix(edition); from != nil && err == nil; {
			from, err = l.cfg.State.DeleteSome(editionPrefix(edition), from)
		}
	}
	return err
}
