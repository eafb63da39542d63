// Package transport connects the nodes of a cluster: it makes their
// certificates, admits new ones by token, carries gRPC calls between them over
// mutual TLS, and measures who is up and how far away.
package transport

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport/internal/meshpb"
)

// MaxMessageBytes is the size of the largest message that a node accepts.
const MaxMessageBytes = 8 << 20

const (
	// A stream's window is what it may have unread, so it bounds memory. This
	// one carries 50 MB/s over 80 ms, more than a TCP connection usually does.
	streamWindowBytes     = 4 << 20
	connectionWindowBytes = 16 << 20
	maxStreams            = 256

	connectTimeout = 5 * time.Second
	// Pings notice a silent peer sooner. Keepalives are for the one silent
	// connection to a peer that otherwise answers, and for its callers' ends.
	keepaliveInterval = 10 * time.Second
	keepaliveTimeout  = 15 * time.Second
)

// Config describes a node's place in the mesh.
type Config struct {
	Credentials *Credentials
	// Listener is closed when Run returns.
	Listener net.Listener
	// Addr is where other nodes are told to dial this one.
	Addr string
	// Dial opens a connection. Nil means TCP.
	Dial func(ctx context.Context, addr string) (net.Conn, error)
	// Admit decides on a joiner, who is told the text of any error.
	Admit func(ctx context.Context, a Applicant) (Admission, error)
	// Report returns a few bytes for every peer's Link. Each ping calls it.
	Report func() []byte
	Log    *slog.Logger
}

// Peer is a node of the cluster.
type Peer struct {
	ID   ident.Node
	Addr string
	Edge bool
}

// Mesh is one node's server, and its links to all the others.
type Mesh struct {
	config Config
	server *grpc.Server

	life    context.Context // ends with Run
	end     context.CancelFunc
	pingers sync.WaitGroup

	mu      sync.Mutex
	running bool
	links   map[ident.Node]*link
}

// New returns a mesh that neither answers nor pings until Run.
func New(config Config) *Mesh {
	if config.Dial == nil {
		config.Dial = func(ctx context.Context, addr string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", addr)
		}
	}
	if config.Report == nil {
		config.Report = func() []byte { return nil }
	}
	if config.Log == nil {
		config.Log = slog.New(slog.DiscardHandler)
	}
	m := &Mesh{config: config, links: map[ident.Node]*link{}}
	m.life, m.end = context.WithCancel(context.Background())
	m.server = grpc.NewServer(
		grpc.Creds(newGate(m)),
		grpc.ConnectionTimeout(2*connectTimeout),
		grpc.MaxRecvMsgSize(MaxMessageBytes),
		grpc.MaxConcurrentStreams(maxStreams),
		grpc.StaticStreamWindowSize(streamWindowBytes),
		grpc.StaticConnWindowSize(connectionWindowBytes),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: keepaliveInterval, Timeout: keepaliveTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: keepaliveInterval / 2, PermitWithoutStream: true}),
		grpc.WaitForHandlers(true),
	)
	meshpb.RegisterMeshServer(m, greeter{mesh: m})
	return m
}

// RegisterService offers a service to the cluster's members. It must be
// called before Run.
func (m *Mesh) RegisterService(desc *grpc.ServiceDesc, impl any) {
	m.server.RegisterService(desc, impl)
}

// Run serves and pings until ctx ends. When it returns, so has every handler.
func (m *Mesh) Run(ctx context.Context) (err error) {
	m.mu.Lock()
	m.running = true
	for _, l := range m.links {
		m.pingers.Go(l.watch)
	}
	m.mu.Unlock()

	var serving sync.WaitGroup
	serving.Go(func() {
		if failure := m.server.Serve(m.config.Listener); ctx.Err() == nil {
			err = fmt.Errorf("accepting connections on %s: %w", m.config.Listener.Addr(), failure)
		}
		m.end()
	})
	select {
	case <-ctx.Done():
	case <-m.life.Done():
	}
	m.mu.Lock()
	m.running = false
	m.end()
	m.mu.Unlock()
	m.pingers.Wait()
	m.server.Stop()
	serving.Wait()
	return err
}

// SetPeers tells the mesh where the cluster's nodes are; it skips this node.
// A peer's own word on its address stands until the one given here changes.
// Nodes that are left out are forgotten if an earlier call listed them, and
// otherwise kept: they may have joined since the list was made.
func (m *Mesh) SetPeers(peers []Peer) {
	m.mu.Lock()
	defer m.mu.Unlock()
	listed := map[ident.Node]bool{}
	for _, p := range peers {
		if p.ID == m.config.Credentials.Node() {
			continue
		}
		listed[p.ID] = true
		l := m.ensure(p.ID)
		if !l.listed || l.listedAddr != p.Addr {
			l.listed, l.listedAddr = true, p.Addr
			l.move(p.Addr)
		}
	}
	for id, l := range m.links {
		if l.listed && !listed[id] {
			l.end()
			delete(m.links, id)
		}
	}
}

// ensure returns the link to a node, which it makes if need be. The caller
// holds m.mu.
func (m *Mesh) ensure(to ident.Node) *link {
	l := m.links[to]
	if l == nil {
		l = newLink(m, to)
		m.links[to] = l
		if m.running {
			m.pingers.Go(l.watch)
		}
	}
	return l
}

func (m *Mesh) find(to ident.Node) *link {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.links[to]
}
