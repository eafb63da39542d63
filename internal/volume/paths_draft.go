package volume

import (
	"context"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/disk"
)

// closedPatience bounds a read of a closed upload. What has been evicted is as a rule nowhere.
const closedPatience = 500 * time.Millisecond

// upload is the content of a write by path.
type upload struct {
	c      *Container
	draft  *chunk.Draft
	stored []chunk.Hash // and not yet answered for by an op
	bytes  int64        // that it has added
	hoard  hoard
	closed bool
}

func newUpload(c *Container, base chunk.Recipe) *upload {
	u := &upload{c: c}
	u.draft = chunk.NewDraft(u, base)
	return u
}

// NewDraft implements bypath.Tree.
func (p *paths) NewDraft(ctx context.Context, path string) (bypath.Draft, error) {
	// That starts the container, which lets go of all blobs that no op has.
	r, err := p.follow(ctx, path, quest{Demand: anyState, toWrite: true})
	if err != nil {
		return nil, err
	}
	return newUpload(r.c, chunk.Recipe{}), nil
}

// Get and Put make an upload the chunk.Blobs of its draft.
func (u *upload) Get(ctx context.Context, blob chunk.Hash) ([]byte, error) {
	return u.c.blobs.Get(ctx, blob)
}

func (u *upload) Put(ctx context.Context, data []byte) (chunk.Hash, error) {
	blob, err := u.hoard.put(ctx, u.c, data)
	if err == nil {
		u.stored = append(u.stored, blob)
	}
	return blob, err
}

// Append implements bypath.Draft.
func (u *upload) Append(ctx context.Context, data []byte) error {
	if err := checkRange(u.draft.Size(), int64(len(data))); err != nil {
		return err
	}
	if err := disk.Room(u.c.cfg.Disk, int64(len(data))); err != nil {
		return err
	}
	u.bytes += int64(len(data))
	return u.draft.WriteAt(ctx, data, u.draft.Size())
}

// ReadAt implements bypath.Content.
func (u *upload) ReadAt(ctx context.Context, p []byte, at int64) error {
	if u.closed {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, closedPatience)
		defer cancel()
	}
	f := filling{p: p, at: at}
	if err := u.draft.Walk(ctx, at, at+int64(len(p)), f.visit); err != nil {
		return err
	}
	return f.fetch(ctx, u.c.blobs)
}

// Close implements bypath.Draft.
func (u *upload) Close(ctx context.Context) error {
	var err error
	if _, tiny := u.draft.Inline(); !tiny {
		err = u.draft.Spill(ctx)
	}
	u.closed = true
	u.discard()
	return err
}

// fill gives a ticket the content, for an op in some container.
func (u *upload) fill(ctx context.Context, t *ticket, in *Container) (chunk.Recipe, error) {
	if recipe, ok := u.draft.Inline(); ok {
		t.writtenBytes = u.bytes
		return recipe, nil
	}
	recipe, err := u.draft.Recipe(ctx)
	if t.writtenBytes, t.blobsSynced = u.bytes, in != u.c; err == nil && t.blobsSynced {
		err = in.blobs.Sync()
	}
	return recipe, err
}

// handOver is for content that has gone into an op.
func (u *upload) handOver() { u.stored = nil }

// discard lets the cache evict what no op has.
func (u *upload) discard() {
	u.hoard.release(u.c.v)
	if len(u.stored) > 0 {
		u.c.blobs.Discard(u.stored)
		u.stored = nil
	}
}
