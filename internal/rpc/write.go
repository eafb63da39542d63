package rpc

import (
	"context"
	"crypto/sha256"
	"math"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/bypath"
)

func (h *holder) Put(ctx context.Context, r *api.PutRequest) (*api.WriteResponse, error) {
	w, err := h.preparePut(r)
	if err != nil {
		return nil, err
	}
	return h.write(ctx, w)
}

func (h *holder) preparePut(r *api.PutRequest) (bypath.Write, error) {
	w := bypath.Write{Verb: bypath.Put, Data: r.GetData(), IfVersion: r.GetIfVersion(), IfAbsent: r.GetIfAbsent()}
	if !w.IfAbsent {
		return h.prepare(w, r, Write)
	} else if w.IfVersion != "" {
		return w, invalid("a file cannot both be absent and have a version: give if_absent or if_version")
	}
	return h.prepare(w, r, adding)
}

func (h *holder) Append(ctx context.Context, r *api.AppendRequest) (*api.WriteResponse, error) {
	w := bypath.Write{Verb: bypath.Append, Data: r.GetData(), IfVersion: r.GetIfVersion()}
	if r.IfSize != nil {
		if r.GetIfSize() > math.MaxInt64 {
			return nil, invalid("no file is as long as if_size")
		}
		w.IfSize = new(int64(r.GetIfSize()))
	}
	return h.perform(ctx, w, r, adding)
}

func (h *holder) Mkdir(ctx context.Context, r *api.MkdirRequest) (*api.WriteResponse, error) {
	return h.perform(ctx, bypath.Write{Verb: bypath.Mkdir}, r, adding)
}

func (h *holder) Rename(ctx context.Context, r *api.RenameRequest) (*api.WriteResponse, error) {
	newPath, err := h.allow(r.GetNewPath(), Write)
	if err != nil {
		return nil, err
	}
	return h.perform(ctx, bypath.Write{Verb: bypath.Rename, NewPath: newPath, IfVersion: r.GetIfVersion(), IfAbsent: r.GetIfAbsent()}, r, Write)
}

func (h *holder) Delete(ctx context.Context, r *api.DeleteRequest) (*api.WriteResponse, error) {
	return h.perform(ctx, bypath.Write{Verb: bypath.Delete, IfVersion: r.GetIfVersion()}, r, Write)
}

type writeRequest interface {
	GetPath() string
	GetOptions() *api.WriteOptions
}

func (h *holder) perform(ctx context.Context, w bypath.Write, r writeRequest, oneOf Rights) (*api.WriteResponse, error) {
	w, err := h.prepare(w, r, oneOf)
	if err != nil {
		return nil, err
	}
	return h.write(ctx, w)
}

// prepare checks a write, and adds what all requests have in common.
func (h *holder) prepare(w bypath.Write, r writeRequest, oneOf Rights) (_ bypath.Write, err error) {
	if w.Path, err = h.allow(r.GetPath(), oneOf); err != nil {
		return w, err
	}
	options := r.GetOptions()
	switch id := options.GetRequestId(); {
	case w.Verb != bypath.Mkdir && (w.Path == "/" || w.NewPath == "/"):
		return w, invalid(`"/" cannot be replaced, moved or deleted`)
	case len(w.Data) > api.MaxDataBytes:
		return w, errTooMuchData
	case len(id) > api.MaxRequestIDBytes:
		return w, invalid("a request id may take %d bytes at most", api.MaxRequestIDBytes)
	case id != "":
		w.ID = h.requestID(w, id)
	}
	w.Commit = options.GetWaitForCommit()
	return w, nil
}

var errTooMuchData = invalid("a message may have %d bytes of data at most: use Upload, with more messages", api.MaxDataBytes)

const orderedIDBytes = 4

// requestID covers the token, so nobody can suppress another's write, or get its answer.
func (h *holder) requestID(w bypath.Write, id string) bypath.RequestID {
	text := append(append(make([]byte, 0, 256), h.token.Hash[:]...), byte(w.Verb))
	for _, part := range [...]string{w.Path, w.NewPath, id} {
		text = append(append(text, part...), 0)
	}
	sum := sha256.Sum256(text)
	// Ids that begin alike, as those do that begin with the time, are stored side by side.
	copy(sum[:orderedIDBytes], id)
	return bypath.RequestID(sum[:])
}

func (h *holder) write(ctx context.Context, w bypath.Write) (*api.WriteResponse, error) {
	done, err := h.Tree.Write(ctx, w)
	if err != nil {
		return nil, found{err, bypath.Served{Replicas: done.Replicas}}
	}
	return &api.WriteResponse{Committed: done.Committed, Version: done.Version, Size: uint64(done.Size), Replicas: encodeReplicas(done.Replicas)}, nil
}
