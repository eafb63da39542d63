package rpc

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"slices"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/bypath"
)

var errNoStart = invalid(`an upload has "start" in its first message, and "data" or "chunk" in each other`)

// Upload passes every byte through the draft, whether it has travelled or not, so a
// file is cut into the same blobs however its client cut it.
func (h *holder) Upload(stream api.Files_UploadServer) error {
	ctx := stream.Context()
	first, err := stream.Recv()
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	} else if first.GetStart() == nil {
		return errNoStart
	}
	w, err := h.preparePut(first.GetStart())
	if err != nil {
		return err
	}
	draft, err := h.Tree.NewDraft(ctx, w.Path)
	if err != nil {
		return found{error: err}
	}
	// It is on record from the start: a client may be back before its old connection
	// is known to be dead.
	finder, a := h.newFinder(w.Path), &attempt{target: target{h, w.Path}, draft: draft}
	h.uploads.add(a)
	defer a.close(context.WithoutCancel(ctx))

	for data := w.Data; ; {
		if err := a.append(ctx, data); err != nil {
			return found{error: err}
		}
		part, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		if data, err = finder.bytesOf(ctx, part); err != nil {
			return err
		}
	}
	if err := h.check(); err != nil {
		return err
	}
	w.Data, w.Draft = nil, draft
	a.mu.Lock()
	response, err := h.write(ctx, w)
	a.mu.Unlock()
	if err != nil {
		return err
	}
	return stream.SendAndClose(response)
}

func (h *holder) Missing(ctx context.Context, r *api.MissingRequest) (*api.MissingResponse, error) {
	path, err := h.allow(r.GetPath(), adding)
	if err != nil {
		return nil, err
	}
	if len(r.GetChunks()) > api.MaxChunks {
		return nil, invalid("ask about %d chunks at most in one call", api.MaxChunks)
	}
	response, finder := new(api.MissingResponse), h.newFinder(path)
	for i, c := range r.GetChunks() {
		if _, err := finder.find(ctx, c); errors.Is(err, errChunkMissing) {
			response.Missing = append(response.Missing, uint32(i))
		} else if err != nil {
			return nil, err
		}
	}
	return response, nil
}

// finder looks for chunks by reading what the token could have read or has sent. No
// index is asked for a hash, so there is nothing else that a hash could lead to.
type finder struct {
	target
	sources []source
	opened  bool // the file at the path has been looked for
	buffer  []byte
}

type source struct {
	bypath.Content
	size int64
}

func (h *holder) newFinder(path string) *finder {
	f := &finder{target: target{h, path}}
	for _, a := range h.uploads.to(f.target) {
		f.sources = append(f.sources, source{a, a.size.Load()})
	}
	return f
}

func (f *finder) bytesOf(ctx context.Context, r *api.UploadRequest) ([]byte, error) {
	switch part := r.GetPart().(type) {
	case *api.UploadRequest_Chunk:
		return f.find(ctx, part.Chunk)
	case *api.UploadRequest_Data:
		if len(part.Data) > api.MaxDataBytes {
			return nil, errTooMuchData
		}
		return part.Data, nil
	}
	return nil, errNoStart
}

// find returns bytes that are good until the next call.
func (f *finder) find(ctx context.Context, c *api.Chunk) ([]byte, error) {
	size := int(c.GetSize())
	if size < 1 || size > api.MaxDataBytes || len(c.GetSha256()) != sha256.Size {
		return nil, invalid("a chunk has from 1 to %d bytes, and a SHA-256 of %d bytes", api.MaxDataBytes, sha256.Size)
	}
	if !f.opened && f.holder.may(Read) {
		f.opened = true
		if info, content, _, err := f.holder.Tree.Open(ctx, f.path, "", nil); err == nil {
			f.sources = append(f.sources, source{content, info.Size})
		}
	}
	f.buffer = slices.Grow(f.buffer[:0], size)[:size]
	for _, s := range f.sources {
		// What cannot be read can still be sent.
		if s.size < int64(size) || c.GetOffset() > uint64(s.size-int64(size)) || s.ReadAt(ctx, f.buffer, int64(c.GetOffset())) != nil {
			continue
		}
		if sum := sha256.Sum256(f.buffer); bytes.Equal(sum[:], c.GetSha256()) {
			return f.buffer, nil
		}
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return nil, errChunkMissing
}
