package chunk

import (
	"context"
	"math"
	"slices"
)

const (
	// maxRuns is how many places in a file can be written in turn, each as a
	// stream, and still be cut into blobs of full size.
	maxRuns = 8
	// maxPatches is how many edits are kept in memory before they go into the
	// recipe's tree.
	maxPatches = 512
)

// Draft is a file being changed: a recipe, and patches over it. Written bytes
// gather in runs, which are cut into blobs as they grow, so a draft's memory
// is bounded however much is written. It never reads the file's data: an edit
// stores only the bytes that it brings.
//
// A method that fails leaves the content as it was. Size, DataBytes and Walk
// may run concurrently with each other only.
type Draft struct {
	blobs   Blobs
	recipe  Recipe
	patches patches // they cover whatever the recipe lacks, or has had cut off
	size    int64
}

// NewDraft starts a draft with the content of base.
func NewDraft(blobs Blobs, base Recipe) *Draft {
	if base.IsInline() {
		return &Draft{blobs: blobs, patches: patches{base.inlinePiece()}, size: base.Size()}
	}
	return &Draft{blobs: blobs, recipe: base, size: base.Size()}
}

// Size returns the length of the file.
func (d *Draft) Size() int64 { return d.size }

// DataBytes returns at least the length of the file less its holes.
func (d *Draft) DataBytes() int64 {
	bytes := d.recipe.DataBytes()
	for _, p := range d.patches {
		if !p.IsHole() {
			bytes += p.Length
		}
	}
	return min(bytes, d.size)
}

// MemoryBytes returns the size of the buffers that Spill would free.
func (d *Draft) MemoryBytes() (bytes int64) {
	for i := range d.patches {
		bytes += int64(cap(d.patches[i].Bytes))
	}
	return bytes
}

// Walk is Recipe.Walk for a draft. A piece's Bytes are valid until the draft
// next changes.
func (d *Draft) Walk(ctx context.Context, from, to int64, visit func(Piece) bool) error {
	return d.patches.over(ctx, d.blobs, d.recipe, 0, from, min(to, d.size), visit)
}

// WriteAt writes a copy of data at an offset.
func (d *Draft) WriteAt(ctx context.Context, data []byte, at int64) error {
	if len(data) == 0 {
		return nil
	}
	// Make room first: once the bytes are in, nothing may fail.
	if i := d.runAt(at); i >= 0 {
		if err := d.cutRun(ctx, i, MaxBytes); err != nil {
			return err
		}
	} else if d.runs() >= maxRuns {
		if err := d.Spill(ctx); err != nil {
			return err
		}
	}
	if err := d.bound(ctx); err != nil {
		return err
	}

	i := d.runAt(at)
	if i < 0 {
		d.lay(Piece{At: at, Extent: Extent{Length: int64(len(data))}, Bytes: slices.Clone(data)})
		return nil
	}
	run := d.patches[i]
	inPlace := copy(run.Bytes[at-run.At:], data)
	run.Bytes = append(run.Bytes, data[inPlace:]...)
	run.Length = int64(len(run.Bytes))
	d.lay(run)
	return nil
}

// Paste makes the file hold an extent, or a hole, at an offset.
func (d *Draft) Paste(ctx context.Context, e Extent, at int64) error {
	if e.Length == 0 {
		return nil
	}
	err := d.bound(ctx)
	if err == nil {
		d.lay(Piece{At: at, Extent: e})
	}
	return err
}

// Truncate cuts the file off at size, or grows it with a hole.
func (d *Draft) Truncate(ctx context.Context, size int64) error {
	if size > d.size {
		return d.Paste(ctx, Extent{Length: size - d.size}, d.size)
	}
	d.patches, d.size = d.patches.replace(size, math.MaxInt64), size
	if size == 0 {
		d.recipe = Recipe{}
	}
	return nil
}

// CanCut reports whether Cut has anything to do.
func (d *Draft) CanCut() bool {
	return slices.ContainsFunc(d.patches, func(p Piece) bool { return len(p.Bytes) >= MaxBytes })
}

// Cut stores the blobs that no appended bytes could change. The next write to
// their run would otherwise do so first.
func (d *Draft) Cut(ctx context.Context) error { return d.cutRuns(ctx, MaxBytes) }

// Spill cuts all the bytes that are in memory into blobs.
func (d *Draft) Spill(ctx context.Context) error { return d.cutRuns(ctx, 1) }

func (d *Draft) cutRuns(ctx context.Context, whileBytes int) error {
	for i := len(d.patches) - 1; i >= 0; i-- {
		if err := d.cutRun(ctx, i, whileBytes); err != nil {
			return err
		}
	}
	return nil
}

// Recipe stores what is not stored yet, and returns the draft's content.
func (d *Draft) Recipe(ctx context.Context) (Recipe, error) {
	err := d.Spill(ctx)
	if err == nil {
		err = d.fold(ctx)
	}
	return d.recipe, err
}

// lay puts a piece over the content, after a hole if it starts past the end.
func (d *Draft) lay(p Piece) {
	if p.At > d.size {
		d.patches = append(d.patches, Piece{At: d.size, Extent: Extent{Length: p.At - d.size}})
	}
	d.patches, d.size = d.patches.replace(p.At, p.End(), p), max(d.size, p.End())
}

// runAt returns the index of a run that a write at an offset falls in or
// continues, or -1.
func (d *Draft) runAt(at int64) int {
	i, j := d.patches.span(at-1, at+1)
	for k := j - 1; k >= i; k-- {
		if d.patches[k].Bytes != nil {
			return k
		}
	}
	return -1
}

func (d *Draft) runs() (n int) {
	for i := range d.patches {
		if d.patches[i].Bytes != nil {
			n++
		}
	}
	return n
}

// cutRun cuts blobs off the front of patch i while it has that many bytes in memory.
func (d *Draft) cutRun(ctx context.Context, i, whileBytes int) error {
	run := d.patches[i]
	if len(run.Bytes) < whileBytes {
		return nil
	}
	var pieces []Piece
	at, rest := run.At, run.Bytes
	for len(rest) >= whileBytes {
		n := cut(rest)
		blob, err := d.blobs.Put(ctx, rest[:n])
		if err != nil {
			return err
		}
		pieces = append(pieces, Piece{At: at, Extent: Extent{Blob: blob, Length: int64(n)}})
		at, rest = at+int64(n), rest[n:]
	}
	if len(rest) > 0 {
		rest = run.Bytes[:copy(run.Bytes, rest)] // a stream keeps one buffer
		pieces = append(pieces, Piece{At: at, Extent: Extent{Length: int64(len(rest))}, Bytes: rest})
	}
	d.patches = slices.Replace(d.patches, i, i+1, pieces...)
	return nil
}

func (d *Draft) bound(ctx context.Context) error {
	if len(d.patches) < maxPatches {
		return nil
	}
	return d.fold(ctx)
}

// fold moves the patches into the recipe, all but the runs.
func (d *Draft) fold(ctx context.Context) error {
	recipe, err := d.recipe.splice(ctx, d.blobs, d.patches, d.size)
	if err != nil {
		return err
	}
	d.recipe = recipe
	d.patches = slices.DeleteFunc(d.patches, func(p Piece) bool { return p.Bytes == nil })
	return nil
}
