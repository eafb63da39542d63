package cpaxos

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

const (
	snapshotPrefix = "snap/"
	partBytes      = 4 << 20
	readAheadParts = 3
)

func (f floor) parts() uint64 { return (f.bytes + partBytes - 1) / partBytes }

func (f floor) partName(n uint64) string { return fmt.Sprintf("%s%08x", f.prefix(), n) }

// Publish stores the state that the entries up to a position lead to, and then
// raises the floor to there. If that is as high already, it does not read the state.
func (l *Log) Publish(ctx context.Context, at Position, state io.Reader) error {
	if latest, err := l.readFloor(ctx); err != nil || latest.slot >= at.slot {
		return err
	}
	f := floor{Position: at, id: rand.Uint64()}
	for n := uint64(0); f.bytes == n*partBytes; n++ {
		// Each part has its own memory, which the slowest bucket may need for a while.
		part, err := io.ReadAll(io.LimitReader(state, partBytes))
		if err == nil && len(part) > 0 {
			err = l.spread(ctx, f.partName(n), part)
		}
		if err != nil {
			return err
		}
		f.bytes += uint64(len(part))
	}
	return l.raiseFloor(ctx, f)
}

// Snapshot returns the latest snapshot and its position, which is zero if there is
// none. Reading it fails with ErrTrimmed if it gives way to a later one meanwhile.
func (l *Log) Snapshot(ctx context.Context) (Position, io.ReadCloser, error) {
	f, err := l.readFloor(ctx)
	if err != nil {
		return Position{}, nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	return f.Position, &download{
		parts: f.parts(), cancel: cancel,
		request: func(n uint64) *future[[]byte] {
			return start(l, func() ([]byte, error) { return l.fetchPart(ctx, f, n) })
		},
	}, nil
}

func (l *Log) fetchPart(ctx context.Context, f floor, n uint64) ([]byte, error) {
	size := int(min(partBytes, f.bytes-n*partBytes))
	part, err := l.fetch(ctx, f.partName(n), everywhere, readAheadParts*size, func(data []byte) error {
		if len(data) != size {
			return fmt.Errorf("%s: %w", f.partName(n), bucket.ErrDamaged)
		}
		return nil
	})
	if part != nil || err != nil {
		return part, err
	}
	latest, err := l.readFloor(ctx)
	switch {
	case err != nil:
		return nil, err
	case latest.above(f):
		return nil, fmt.Errorf("%w: the snapshot of slot %d has given way to that of slot %d", ErrTrimmed, f.slot, latest.slot)
	}
	return nil, fmt.Errorf("%w: none of those in reach has %s", ErrNoQuorum, f.partName(n))
}

// download reads the parts of a snapshot in order, and a few ahead.
type download struct {
	parts   uint64
	request func(n uint64) *future[[]byte]
	cancel  context.CancelFunc

	requested uint64
	coming    []*future[[]byte]
	part      bytes.Reader
}

func (d *download) Read(p []byte) (int, error) {
	if d.part.Len() == 0 {
		for ; d.requested < d.parts && len(d.coming) < readAheadParts; d.requested++ {
			d.coming = append(d.coming, d.request(d.requested))
		}
		if len(d.coming) == 0 {
			return 0, io.EOF
		}
		next := d.coming[0]
		if <-next.done; next.err != nil {
			return 0, next.err
		}
		d.part.Reset(next.value)
		d.coming[0], d.coming = nil, d.coming[1:]
	}
	return d.part.Read(p)
}

func (d *download) Close() error {
	d.cancel()
	return nil
}
