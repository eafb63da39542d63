package rpc

import (
	"context"

	"google.golang.org/grpc"

	"github.com/fluidfs/fluidfs/api"
)

// asStreams makes every method of a service a stream, behind a guard. On the wire
// that is the same, but the guard can refuse a call before its request is read.
func asStreams(service *grpc.ServiceDesc, guard func(method string, handle grpc.StreamHandler) grpc.StreamHandler) *grpc.ServiceDesc {
	guarded := &grpc.ServiceDesc{ServiceName: service.ServiceName, HandlerType: service.HandlerType, Metadata: service.Metadata}
	for _, m := range service.Methods {
		guarded.Streams = append(guarded.Streams, grpc.StreamDesc{StreamName: m.MethodName, Handler: func(impl any, stream grpc.ServerStream) error {
			response, err := m.Handler(impl, stream.Context(), stream.RecvMsg, nil)
			if err != nil {
				return err
			}
			return stream.SendMsg(response)
		}})
	}
	guarded.Streams = append(guarded.Streams, service.Streams...)
	for i, m := range guarded.Streams {
		guarded.Streams[i].Handler = guard(m.StreamName, m.Handler)
	}
	return guarded
}

// forHolders has a call served by the holder of its token, for as long as that is good.
func (s *server) forHolders(method string, handle grpc.StreamHandler) grpc.StreamHandler {
	class := classOf(method)
	return func(_ any, stream grpc.ServerStream) error {
		h, err := s.keyring.find(stream.Context())
		if err == nil {
			err = h.enter(class)
		}
		if err != nil {
			return err
		}
		// Only the return of this handler ends a call that is waiting for its client,
		// so the work is done beside it.
		done := make(chan error, 1)
		s.running.Go(func() {
			err := handle(api.FilesServer(h), stream)
			h.leave(class)
			done <- err
		})
		select {
		case err := <-done:
			return s.status(err, method)
		case <-h.life.Done():
			return context.Cause(h.life)
		}
	}
}

func (h *holder) enter(c class) error {
	limit := atOnce[c]
	if h.rate != nil && !h.rate.Allow() {
		return busy("this token may make %d calls a second", h.CallsPerSecond)
	}
	if !h.calls[c].enter(limit.perToken) {
		return busy("this token may have %d %s under way at once", limit.perToken, limit.name)
	}
	err := h.server.enter(c)
	if err != nil {
		h.calls[c].leave()
	}
	return err
}

func (h *holder) leave(c class) {
	h.load[c].leave()
	h.calls[c].leave()
}

func (s *server) enter(c class) error {
	if limit := atOnce[c]; !s.load[c].enter(limit.perNode) {
		return busy("this node serves %d %s at once", limit.perNode, limit.name)
	}
	return nil
}

// forAnybody registers services that need no token, and so tell nothing of the files.
type forAnybody struct {
	*grpc.Server
	server *server
}

func (r forAnybody) RegisterService(service *grpc.ServiceDesc, impl any) {
	r.Server.RegisterService(asStreams(service, r.guard), impl)
}

func (r forAnybody) guard(_ string, handle grpc.StreamHandler) grpc.StreamHandler {
	return func(impl any, stream grpc.ServerStream) error {
		if err := r.server.enter(anonymous); err != nil {
			return err
		}
		defer r.server.load[anonymous].leave()
		return handle(impl, stream)
	}
}
