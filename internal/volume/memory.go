package volume

import (
	"context"

	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	// maxDirtyBytes bounds the written bytes that wait in memory to be cut.
	maxDirtyBytes = 48 << 20
	// maxEdits bounds the scattered edits to a file between two versions.
	maxEdits = 64 << 10
	// maxCuts bounds the files that wait for cutBehind.
	maxCuts = 8
)

// makeRoom leaves the file's draft, if any, able to take another change.
func (v *Volume) makeRoom(ctx context.Context, f *file) error {
	if d := f.draft; d != nil && (d.sent != nil || len(d.edits) >= maxEdits) {
		return v.publish(ctx, f)
	}
	if v.dirtyBytes.Load() > maxDirtyBytes {
		return v.store(ctx, f, (*draft).Spill)
	}
	return nil
}

// spillIdle frees the memory of files that lie idle, when others need it.
func (v *Volume) spillIdle(ctx context.Context) error {
	for wait.For(ctx, tendEvery) == nil {
		for _, f := range v.files.dirty() {
			if v.dirtyBytes.Load() > maxDirtyBytes/2 && f.turn.try() {
				_ = v.store(ctx, f, (*draft).Spill) // its close will try again, and report
				f.turn.pass()
			}
		}
	}
	return ctx.Err()
}

// cutBehind cuts and stores a stream while its writer prepares the next write.
func (v *Volume) cutBehind(ctx context.Context) error {
	for {
		select {
		case f := <-v.cuts:
			if f.turn.try() {
				_ = v.store(ctx, f, (*draft).Cut) // the next write will try again, and report
				f.turn.pass()
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// store moves bytes from a draft's memory to blobs. The caller has the turn.
func (v *Volume) store(ctx context.Context, f *file, how func(*draft, context.Context) error) error {
	if f.draft == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	defer v.countMemory(f.draft)
	return how(f.draft, ctx)
}

func (v *Volume) countMemory(d *draft) {
	bytes := d.MemoryBytes()
	v.dirtyBytes.Add(bytes - d.memoryBytes)
	d.memoryBytes = bytes
}
