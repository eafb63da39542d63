package volume

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/meta"
)

// maxCopyPieces bounds the work of one CopyFrom.
const maxCopyPieces = 4096

// WriteAt writes at an offset.
func (h *Handle) WriteAt(ctx context.Context, data []byte, at int64) error {
	return h.put(ctx, data, overwrite, at, true)
}

// Append writes at the end of the file. If another node appends too, neither
// overwrites the other.
func (h *Handle) Append(ctx context.Context, data []byte) error {
	h.rewrites.Store(false)
	return h.put(ctx, data, appendTo, 0, true)
}

// WriteBack writes pages that were changed earlier, through a mapping. It keeps
// a modification time that a program has set in the meantime.
func (h *Handle) WriteBack(ctx context.Context, data []byte, at int64) error {
	return h.put(ctx, data, overwrite, at, false)
}

func (h *Handle) put(ctx context.Context, data []byte, kind editKind, at int64, now bool) error {
	h.used()
	length := int64(len(data))
	// Refuse at the write what would not fit at the close.
	if err := disk.Room(h.v.cfg.Disk, h.v.dirtyBytes.Load()+length); err != nil || length == 0 {
		return err
	}
	var canCut bool
	err := h.change(ctx, now, func(d *draft) error {
		if kind == appendTo {
			at = d.Size()
		}
		if err := checkRange(at, length); err != nil {
			return err
		}
		if err := h.f.reachable(ctx, d, at, at+length); err != nil {
			return err
		}
		if err := d.WriteAt(ctx, data, at); err != nil {
			return err
		}
		d.record(edit{kind, at, at + length})
		d.writtenBytes, canCut = d.writtenBytes+length, d.CanCut()
		return nil
	})
	if canCut {
		offer(h.v.cuts, h.f)
	}
	return err
}

func checkRange(at, length int64) error {
	switch {
	case at < 0 || length < 0:
		return meta.ErrInvalid
	case at > math.MaxInt64-length-1:
		return ErrTooBig
	}
	return nil
}

// Truncate sets the file's length.
func (h *Handle) Truncate(ctx context.Context, size int64) error {
	if err := checkRange(0, size); err != nil {
		return err
	}
	return h.change(ctx, true, func(d *draft) error {
		if size > 0 {
			if err := h.f.reachable(ctx, d, size, size); err != nil {
				return err
			}
		}
		shrinks := size < d.Size()
		if err := d.Truncate(ctx, size); err != nil {
			return err
		}
		d.truncates = d.truncates || shrinks
		d.record(edit{kind: resize, to: size})
		return nil
	})
}

// Allocation says what Allocate does to its range.
type Allocation struct {
	Zero     bool // make it a hole
	KeepSize bool // do not grow the file to include it
}

// Allocate is fallocate(2). Blobs are never written in place, so no space can be
// set aside: a plain allocation only checks that the range would fit now.
func (h *Handle) Allocate(ctx context.Context, at, length int64, how Allocation) error {
	err := checkRange(at, length)
	if err == nil && !how.Zero {
		err = disk.Room(h.v.cfg.Disk, length)
	}
	if err != nil || how.KeepSize && !how.Zero {
		return err
	}
	return h.change(ctx, true, func(d *draft) error {
		if err := h.f.reachable(ctx, d, at, at+length); err != nil {
			return err
		}
		if end := min(at+length, d.Size()); how.Zero && at < end {
			if err := d.Paste(ctx, chunk.Extent{Length: end - at}, at); err != nil {
				return err
			}
			d.record(edit{overwrite, at, end})
		}
		if how.KeepSize || at+length <= d.Size() {
			return nil
		}
		if err := d.Truncate(ctx, at+length); err != nil {
			return err
		}
		d.record(edit{kind: extend, to: at + length})
		return nil
	})
}

// CopyFrom is copy_file_range(2). It copies extents and not their bytes, which
// need not even be on this node. It may copy less than it was asked to, and
// copies nothing only at the end of the source.
func (h *Handle) CopyFrom(ctx context.Context, source *Handle, from, at, length int64) (copied int64, err error) {
	length = min(length, math.MaxInt64-max(from, at)-1)
	if err := checkRange(min(from, at), length); err != nil {
		return 0, err
	}
	var pieces []chunk.Piece
	_, err = h.v.walk(ctx, source.f, from, from+length, func(p chunk.Piece) bool {
		p.At, p.Bytes = at+p.At-from, slices.Clone(p.Bytes)
		pieces = append(pieces, p)
		return len(pieces) < maxCopyPieces && p.Bytes == nil
	})
	if err != nil || len(pieces) == 0 {
		return 0, err
	}
	err = h.change(ctx, true, func(d *draft) (err error) {
		if err := h.f.reachable(ctx, d, at, pieces[len(pieces)-1].End()); err != nil {
			return err
		}
		for _, p := range pieces {
			if p.Bytes != nil {
				err = d.WriteAt(ctx, p.Bytes, p.At)
			} else {
				err, d.borrows = d.Paste(ctx, p.Extent, p.At), true
			}
			if err != nil {
				break
			}
			d.record(edit{overwrite, p.At, p.End()})
			copied += p.Length
		}
		if copied > 0 {
			return nil // a short copy; the next call meets the error
		}
		return err
	})
	return copied, err
}

// change runs a function on the file's draft, starting one if there is none.
// If the change is being made now, and is not an earlier one that arrives late,
// it always moves the modification time.
func (h *Handle) change(ctx context.Context, now bool, change func(*draft) error) error {
	v, f := h.v, h.f
	return f.turn.do(ctx, func() error {
		if err := cmp.Or(h.lockLost(), v.makeRoom(ctx, f)); err != nil {
			return err
		}
		d := f.draft
		if d == nil {
			var err error
			if d, err = v.newDraft(ctx, f); err != nil {
				return err
			}
			d.replaces = h.rewrites.Load() && d.base.Version == meta.OpID{}
		}

		f.mu.Lock()
		defer f.mu.Unlock()
		if err := change(d); err != nil {
			return err
		}
		if f.draft == nil {
			f.draft = d
			v.files.retain(f)
		}
		h.rewrites.Store(false)
		h.changed.Store(true)
		d.lockedIn = cmp.Or(d.lockedIn, h.lockedIn.Load())
		if d.ctime = v.cfg.Now(); now || !f.mtimeSet.Load() {
			f.mtimeSet.Store(false)
			d.mtime = d.ctime
		}
		if v.countMemory(d); v.dirtyBytes.Load() > maxDirtyBytes {
			_ = d.Spill(ctx) // if it cannot, the next change fails for that reason
			v.countMemory(d)
		}
		f.summarize()
		return nil
	})
}

func (v *Volume) newDraft(ctx context.Context, f *file) (*draft, error) {
	base, err := v.current(ctx, f)
	if err == nil {
		err = cmp.Or(v.dropOldEnds(ctx, f, base.Inode), v.dropCapabilities(ctx, base))
	}
	return &draft{Draft: chunk.NewDraft(f, base.recipe), base: base, mode: base.Mode, mtime: base.Mtime, begun: time.Now()}, err
}
