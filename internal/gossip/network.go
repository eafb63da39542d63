package gossip

import (
	"context"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/internal/gossip/internal/gossippb"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
)

// Network carries a service's calls, and vouches for who makes them.
type Network interface {
	// Call returns what another node's Handler makes of a request. With bulk,
	// either of them may be large.
	Call(ctx context.Context, to ident.Node, request []byte, bulk bool) (reply []byte, err error)

	// Distance returns the round trip to a node, and whether it seems to be up. It does not block.
	Distance(to ident.Node) (rtt time.Duration, up bool)

	// Run serves h until ctx ends. No call to h outlasts it.
	Run(ctx context.Context, h Handler)
}

// Handler answers a request.
type Handler func(from ident.Node, request []byte) (reply []byte, err error)

var errNotRunning = status.Error(codes.Unavailable, "the node is starting or shutting down")

// meshNetwork is a Network over gRPC.
type meshNetwork struct {
	gossippb.UnimplementedGossipServer
	server
	mesh *transport.Mesh
}

// NewNetwork returns a Network over a mesh. It must be called before the mesh runs.
func NewNetwork(mesh *transport.Mesh) Network {
	n := &meshNetwork{mesh: mesh}
	gossippb.RegisterGossipServer(mesh, n)
	return n
}

func (n *meshNetwork) Call(ctx context.Context, to ident.Node, request []byte, bulk bool) ([]byte, error) {
	lane := transport.Control
	if bulk {
		lane = transport.Bulk
	}
	reply, err := gossippb.NewGossipClient(n.mesh.Conn(to, lane)).Exchange(ctx, &gossippb.Message{Data: request})
	return reply.GetData(), err
}

func (n *meshNetwork) Distance(to ident.Node) (time.Duration, bool) {
	l := n.mesh.Link(to)
	return l.RTT, l.Up
}

func (n *meshNetwork) Exchange(ctx context.Context, request *gossippb.Message) (*gossippb.Message, error) {
	reply, err := n.serve(transport.Caller(ctx).ID, request.GetData())
	return &gossippb.Message{Data: reply}, err
}

// server passes requests to a Handler for as long as Run lasts.
type server struct {
	mu      sync.Mutex
	handler Handler
	calls   sync.WaitGroup
}

func (s *server) Run(ctx context.Context, h Handler) {
	s.set(h)
	<-ctx.Done()
	s.set(nil)
	s.calls.Wait()
}

func (s *server) set(h Handler) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handler = h
}

func (s *server) serve(from ident.Node, request []byte) ([]byte, error) {
	s.mu.Lock()
	h := s.handler
	if h == nil {
		s.mu.Unlock()
		return nil, errNotRunning
	}
	s.calls.Add(1)
	s.mu.Unlock()
	defer s.calls.Done()
	return h(from, request)
}
