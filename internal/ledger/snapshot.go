package ledger

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/klauspost/compress/s2"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

const (
	// slotWeight is what a slot's requests count for, beside its bytes.
	slotWeight = 16 << 10
	// A snapshot pays once the slots since the last weigh as much as that did, and this much.
	minSnapshotWeight = 256 * slotWeight
	// republishAfter is the pause after a snapshot that could not be published.
	republishAfter = 10 * time.Minute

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

// considerSnapshot is for the node that has filled the last slot, so one that only reads
// never writes. Snapshots thus cost no more than the slots do.
func (r *runner) considerSnapshot(ctx context.Context) error {
	r.mu.Lock()
	at, last := r.head, r.published
	r.mu.Unlock()
	if at.weight < last.weight+max(last.bytes, r.cfg.snapshotWeight) || len(r.publishing) > 0 {
		return nil
	}
	state, err := r.cfg.State.SnapshotOf(editionPrefix(at.edition))
	if err != nil {
		return fatal{err}
	}
	r.publishing <- struct{}{}
	r.background.Go(func() {
		defer func() { <-r.publishing }()
		err := r.publish(ctx, state, at, last)
		if state.Release(); err != nil && ctx.Err() == nil {
			r.cfg.Logger.Warn("cannot put a snapshot in the buckets, so the log there grows", "err", err)
			_ = pause(ctx, republishAfter, nil)
		}
	})
	return nil
}

// publish leaves the slots since the last snapshot, for the nodes that are a little behind.
func (l *Ledger) publish(ctx context.Context, state kv.Reader, at head, last publication) error {
	from, to := io.Pipe()
	p, dumped := publication{slot: at.at.Slot(), weight: at.weight}, make(chan struct{})
	go func() {
		defer close(dumped)
		to.CloseWithError(dump(counter{to, &p.bytes}, state, at.tally))
	}()
	err := l.cfg.Log.Publish(ctx, at.at, from)
	from.Close()
	if <-dumped; err != nil {
		return err
	}
	l.notePublished(p)
	l.Part(tagLedger).Propose(encode(p.code)) // if it is lost, the next snapshot only comes sooner
	return l.cfg.Log.Trim(ctx, last.slot)
}

type counter struct {
	io.Writer
	bytes *uint64
}

func (c counter) Write(p []byte) (int, error) {
	*c.bytes += uint64(len(p))
	return c.Writer.Write(p)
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
