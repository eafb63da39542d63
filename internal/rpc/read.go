package rpc

import (
	"cmp"
	"context"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/bypath"
)

const (
	getMessageBytes = 256 << 10

	// quietInterval spaces the responses of a watch that only move its cursor.
	quietInterval = 30 * time.Second
)

type readRequest interface {
	GetPath() string
	GetConsistency() []*api.Consistency
}

func (h *holder) prepareRead(r readRequest) (path string, demands []bypath.Demand, err error) {
	if path, err = h.allow(r.GetPath(), Read); err == nil {
		demands, err = decodeDemands(r.GetConsistency())
	}
	return path, demands, err
}

func (h *holder) Stat(ctx context.Context, r *api.StatRequest) (*api.StatResponse, error) {
	path, demands, err := h.prepareRead(r)
	if err != nil {
		return nil, err
	}
	info, served, err := h.Tree.Stat(ctx, path, demands)
	if err != nil {
		return nil, found{err, served}
	}
	return &api.StatResponse{Info: encodeInfo(info), Served: encodeServed(served)}, nil
}

func (h *holder) Get(r *api.GetRequest, stream api.Files_GetServer) error {
	path, demands, err := h.prepareRead(r)
	if err != nil {
		return err
	}
	ctx := stream.Context()
	info, content, served, err := h.Tree.Open(ctx, path, r.GetVersion(), demands)
	if err != nil {
		return found{err, served}
	}
	at := min(r.GetOffset(), uint64(info.Size))
	left := min(cmp.Or(r.GetLength(), uint64(info.Size)), uint64(info.Size)-at)
	buffer := make([]byte, min(left, getMessageBytes))
	for response := (&api.GetResponse{Info: encodeInfo(info), Served: encodeServed(served)}); ; response = new(api.GetResponse) {
		size := min(left, getMessageBytes)
		if response.Data = buffer[:size]; size > 0 {
			if err := content.ReadAt(ctx, response.Data, int64(at)); err != nil {
				return found{error: err}
			}
		}
		if err := stream.Send(response); err != nil || size == left {
			return err
		}
		at, left = at+size, left-size
	}
}

func (h *holder) List(ctx context.Context, r *api.ListRequest) (*api.ListResponse, error) {
	path, demands, err := h.prepareRead(r)
	if err != nil {
		return nil, err
	}
	cursor, err := decodeCursor(r.GetPageToken())
	if err != nil {
		return nil, err
	}
	// A page of long links could be more than clients accept.
	for limit := min(cmp.Or(r.GetPageSize(), api.MaxPageSize), api.MaxPageSize); ; limit /= 2 {
		page, served, err := h.Tree.List(ctx, path, cursor, int(limit), demands)
		if err != nil {
			return nil, found{err, served}
		}
		response := &api.ListResponse{NextPageToken: encodeCursor(page.Next), Served: encodeServed(served)}
		for _, info := range page.Entries {
			response.Entries = append(response.Entries, encodeInfo(info))
		}
		if limit == 1 || proto.Size(response) <= api.MaxMessageBytes {
			return response, nil
		}
	}
}

func (h *holder) Watch(r *api.WatchRequest, stream api.Files_WatchServer) error {
	path, err := h.allow(r.GetPath(), Read)
	if err != nil {
		return err
	}
	cursor, err := decodeCursor(r.GetCursor())
	if err != nil {
		return err
	}
	var sentAt time.Time
	if cursor != nil {
		if err := stream.Send(&api.WatchResponse{Cursor: r.GetCursor()}); err != nil {
			return err
		}
		sentAt = time.Now()
	}
	for {
		var events []bypath.Event
		if events, cursor, err = h.Tree.Watch(stream.Context(), path, cursor); err != nil {
			return found{error: err}
		}
		if err := h.check(); err != nil {
			return err
		}
		response := &api.WatchResponse{Cursor: encodeCursor(cursor)}
		for _, e := range events {
			if e, ok := e.SeenFrom(path); ok {
				response.Events = append(response.Events, encodeEvent(e))
			}
		}
		if len(response.Events) > 0 || time.Since(sentAt) >= quietInterval {
			if err := stream.Send(response); err != nil {
				return err
			}
			sentAt = time.Now()
		}
	}
}

func (h *holder) Probe(ctx context.Context, r *api.ProbeRequest) (*api.ProbeResponse, error) {
	path, err := h.allow(cmp.Or(r.GetPath(), api.EscapePath(h.token.Prefix)), anyRight)
	if err != nil {
		return nil, err
	}
	replicas, err := h.Tree.Probe(ctx, path, r.GetStrong())
	if err != nil {
		return nil, found{error: err}
	}
	return &api.ProbeResponse{Replicas: encodeReplicas(replicas)}, nil
}
