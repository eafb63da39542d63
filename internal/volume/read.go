package volume

import (
	"context"
	"math"

	"github.com/fluidfs/fluidfs/chunk"
)

// walk visits a file's pieces between two offsets, and returns its size. Their
// Bytes are valid only during the visit.
func (v *Volume) walk(ctx context.Context, f *file, from, to int64, visit func(chunk.Piece) bool) (int64, error) {
	f.mu.RLock()
	if d := f.draft; d != nil {
		defer f.mu.RUnlock()
		return d.Size(), d.Walk(ctx, from, to, visit)
	}
	f.mu.RUnlock()
	now, err := v.current(ctx, f)
	if err != nil {
		return 0, err
	}
	return now.Size, now.recipe.Walk(ctx, now.in.blobs, from, to, visit)
}

// ReadAt fills p from an offset, or as much of it as the file has.
func (h *Handle) ReadAt(ctx context.Context, p []byte, at int64) (int, error) {
	h.used()
	end := at + min(int64(len(p)), math.MaxInt64-at)
	f := filling{p: p, at: at}
	size, err := h.v.walk(ctx, h.f, at, end, f.visit)
	if err != nil || at >= size {
		return 0, err
	}
	end = min(end, size)

	h.noteRead(at, end, size)
	if err := f.fetch(ctx, h.f.blobs()); err != nil {
		return 0, err
	}
	return int(end - at), nil
}

// filling is a buffer for what a file has from an offset.
type filling struct {
	p      []byte
	at     int64
	stored []chunk.Piece // that are still to be fetched
}

func (f *filling) visit(piece chunk.Piece) bool {
	switch part := f.p[piece.At-f.at:][:piece.Length]; {
	case piece.Bytes != nil:
		copy(part, piece.Bytes)
	case piece.IsHole():
		clear(part)
	default:
		f.stored = append(f.stored, piece)
	}
	return true
}

func (f *filling) fetch(ctx context.Context, blobs Blobs) error {
	if len(f.stored) > 1 && blobs.AheadBytes() > 0 {
		prefetch(blobs, f.stored[1:]) // a fragmented range should cost one round trip
	}
	for _, piece := range f.stored {
		if err := blobs.ReadAt(ctx, piece.Blob, f.p[piece.At-f.at:][:piece.Length], piece.Offset); err != nil {
			return err
		}
	}
	return nil
}

// Find returns the first offset, from the given one on, that lies in a hole, or
// that does not. The end of the file counts as a hole.
func (h *Handle) Find(ctx context.Context, from int64, hole bool) (int64, error) {
	if from < 0 {
		return 0, ErrPastEnd
	}
	found := int64(-1)
	size, err := h.v.walk(ctx, h.f, from, math.MaxInt64, func(p chunk.Piece) bool {
		if p.IsHole() == hole {
			found = p.At
		}
		return found < 0
	})
	switch {
	case err != nil || found >= 0:
		return found, err
	case hole && from < size:
		return size, nil
	}
	return 0, ErrPastEnd
}
