package hc

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/hc/internal/hcpb"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/internal/wait"
)

var errEnded = status.Error(codes.Unavailable, "the node is shutting down, or has a newer stream")

// meshNetwork is a Network over gRPC.
type meshNetwork struct {
	hcpb.UnimplementedConsensusServer
	mesh *transport.Mesh

	started  chan struct{} // life and endpoint are set
	life     context.Context
	endpoint Endpoint
	workers  sync.WaitGroup

	mu      sync.Mutex
	running bool
	links   map[ident.Node]*link
}

// NewNetwork returns a Network that sends messages on a mesh's Control lane
// and snapshots on its Bulk lane. It must be called before the mesh runs.
func NewNetwork(mesh *transport.Mesh) Network {
	n := &meshNetwork{mesh: mesh, started: make(chan struct{}), links: map[ident.Node]*link{}}
	hcpb.RegisterConsensusServer(mesh, n)
	return n
}

func (n *meshNetwork) Run(ctx context.Context, e Endpoint) {
	n.mu.Lock()
	n.life, n.endpoint, n.running = ctx, e, true
	close(n.started)
	for _, l := range n.links {
		n.flush(l)
	}
	n.mu.Unlock()

	<-ctx.Done()
	n.mu.Lock()
	n.running = false
	n.mu.Unlock()
	n.workers.Wait()
}

func (n *meshNetwork) Distance(to ident.Node) (time.Duration, bool) {
	l := n.mesh.Link(to)
	return l.RTT, l.Up
}

func (n *meshNetwork) Fetch(ctx context.Context, from ident.Node, group GroupID, receive func(page []byte) error) error {
	call, cancel := context.WithCancel(ctx)
	defer cancel()
	pages, err := hcpb.NewConsensusClient(n.mesh.Conn(from, transport.Bulk)).Snapshot(call, &hcpb.SnapshotRequest{Group: uint64(group)})
	for err == nil {
		var p *hcpb.Page
		if p, err = pages.Recv(); err == nil {
			err = receive(p.GetData())
		} else if errors.Is(err, io.EOF) {
			return nil
		}
	}
	return errors.Join(ctx.Err(), err)
}

func (n *meshNetwork) Snapshot(r *hcpb.SnapshotRequest, pages grpc.ServerStreamingServer[hcpb.Page]) error {
	ctx := pages.Context()
	return n.serve(ctx, func() error {
		return n.endpoint.Dump(caller(ctx), GroupID(r.GetGroup()), func(p []byte) error { return pages.Send(&hcpb.Page{Data: p}) })
	})
}

func (n *meshNetwork) Exchange(batches grpc.BidiStreamingServer[hcpb.Batch, hcpb.Batch]) error {
	ctx, cancel := context.WithCancel(batches.Context())
	defer cancel()
	return n.serve(ctx, func() error {
		return n.converse(ctx, caller(ctx), &stream{batchStream: batches, inbound: true, end: cancel, bell: wait.NewBell()})
	})
}

func caller(ctx context.Context) Sender {
	p := transport.Caller(ctx)
	return Sender{ID: p.ID, Edge: p.Edge}
}

// serve does a handler's work on another goroutine, because only the return of
// the handler can interrupt a server's Send or Recv.
func (n *meshNetwork) serve(ctx context.Context, work func() error) error {
	select {
	case <-n.started:
	case <-ctx.Done():
		return errEnded
	}
	done := make(chan error, 1)
	n.mu.Lock()
	if n.running {
		n.workers.Go(func() { done <- work() })
	}
	n.mu.Unlock()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	case <-n.life.Done():
	}
	return errEnded
}
