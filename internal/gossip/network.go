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
	mesh *transport.Mesh

	mu      sync.Mutex
	handler Handler // nil outside Run
	calls   sync.WaitGroup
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

func (n *meshNetwork) Run(ctx context.Context, h Handler) {
	n.serve(h)
	<-ctx.Done()
	n.serve(nil)
	n.calls.Wait()
}

func (n *meshNetwork) serve(h Handler) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.handler = h
}

func (n *meshNetwork) Exchange(ctx context.Context, request *gossippb.Message) (*gossippb.Message, error) {
	n.mu.Lock()
	h := n.handler
	if h != nil {
		n.calls.Add(1)
		defer n.calls.Done()
	}
	n.mu.Unlock()
	if h == nil {
		return nil, errNotRunning
	}
	reply, err := h(transport.Caller(ctx).ID, request.GetData())
	return &gossippb.Message{Data: reply}, err
}
