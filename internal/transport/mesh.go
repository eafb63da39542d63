// Package transport connects the nodes of a cluster: it makes their
// certificates, admits new ones by token, carries gRPC calls between them over
// mutual TLS, and measures who is up and how far away.
package transport

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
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
	// Listener is closed when Run returns. A node without one only dials.
	Listener net.Listener
	// Addr is where other nodes are told to dial this one.
	Addr string
	Dial Dial
	// Admit decides on a joiner, who is told the text of any error.
	Admit func(ctx context.Context, a Applicant) (Admission, error)
	// Refresh, if set, is called when a node that this one has not heard of
	// connects. It returns nil once SetMembers has been told of every node that
	// was admitted before the call, and the caller is then refused unless it is one.
	Refresh func(ctx context.Context) error
	// Report returns a few bytes for every peer's Link. Each ping calls it.
	Report func() []byte
	// Renewed, if set, is called when Credentials have new certificates, to store them.
	Renewed func() error
	Log     *slog.Logger

	voice voice // a seam for tests
}

// Peer is a node of the cluster.
type Peer struct {
	ID   ident.Node
	Addr string
	Edge bool
	// Key is the hash of its public key. Unless that is zero, a certificate for
	// its id and another key is refused.
	Key [32]byte
}

// Mesh is one node's server, and its links to all the others.
type Mesh struct {
	config Config
	server *grpc.Server
	hatch  hatch
	roll   roll
	born   time.Time

	edges   atomic.Int64  // how many of the other members are
	stirred chan struct{} // a link has come up or gone silent

	life    context.Context // ends with Run
	end     context.CancelCauseFunc
	pingers sync.WaitGroup

	mu      sync.Mutex
	running bool
	links   map[ident.Node]*link
}

// New returns a mesh that neither answers nor pings until Run.
func New(config Config) *Mesh {
	if config.Listener == nil {
		config.Listener = newHatch()
	}
	if config.Report == nil {
		config.Report = func() []byte { return nil }
	}
	if config.Log == nil {
		config.Log = slog.New(slog.DiscardHandler)
	}
	if config.voice.now == nil {
		config.voice = ownVoice()
	}
	m := &Mesh{config: config, hatch: newHatch(), born: time.Now(), stirred: make(chan struct{}, 1), links: map[ident.Node]*link{}}
	m.roll.listed, m.roll.open = map[ident.Node]Peer{}, map[*admitted]bool{}
	m.life, m.end = context.WithCancelCause(context.Background())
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

// Run serves and pings until ctx ends, or the node learns that it was removed.
// When it returns, so has every handler.
func (m *Mesh) Run(ctx context.Context) (err error) {
	m.mu.Lock()
	m.running = true
	for _, l := range m.links {
		m.pingers.Go(l.watch)
	}
	m.pingers.Go(m.knock)
	m.pingers.Go(m.keepRenewing)
	m.mu.Unlock()

	var serving sync.WaitGroup
	serving.Go(func() { _ = m.server.Serve(m.hatch) }) // which fails only once it is stopped
	serving.Go(func() {
		if failure := m.server.Serve(m.config.Listener); ctx.Err() == nil {
			err = fmt.Errorf("accepting connections on %s: %w", m.config.Listener.Addr(), failure)
		}
		m.end(nil)
	})
	select {
	case <-ctx.Done():
	case <-m.life.Done():
	}
	m.mu.Lock()
	m.running = false
	m.end(nil)
	m.mu.Unlock()
	m.pingers.Wait()
	m.roll.cut(func(*admitted) bool { return true }) // or Stop would wait for those that are yet to be used
	m.server.Stop()
	serving.Wait()
	if errors.Is(context.Cause(m.life), ErrRemoved) {
		return ErrRemoved
	}
	return err
}

// SetMembers tells the mesh of the cluster's nodes, this one among them, and of
// the highest id that has ever been given. Every other id up to that is revoked
// for good: its calls end, both ways, and it is refused and told why. Those above
// it may have joined since the list was made.
//
// A peer's own word on its address stands until the one given here changes.
func (m *Mesh) SetMembers(peers []Peer, highest ident.Node) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.roll.update(peers, highest)
	self := m.config.Credentials.Node()
	if m.roll.revoked(self) {
		m.end(ErrRemoved)
	}
	var edges int64
	for _, p := range peers {
		if p.ID == self {
			continue
		}
		if l := m.ensure(p); l != nil && l.listedAddr != p.Addr {
			l.listedAddr = p.Addr
			l.move(p.Addr)
		}
		if p.Edge {
			edges++
		}
	}
	m.edges.Store(edges)
	for id, l := range m.links {
		if m.roll.revoked(id) {
			l.end()
			delete(m.links, id)
		}
	}
}

// ensure returns the link to a node, which it makes if need be, or nil if the
// node is revoked. The caller holds m.mu.
func (m *Mesh) ensure(to Peer) *link {
	l := m.links[to.ID]
	if l == nil && !m.roll.revoked(to.ID) {
		l = newLink(m, to)
		m.links[to.ID] = l
		if m.running {
			m.pingers.Go(l.watch)
		}
	}
	return l
}

// meet is ensure for a node that has shown its certificate.
func (m *Mesh) meet(p Peer) *link {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.ensure(p)
}

func (m *Mesh) find(to ident.Node) *link {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.links[to]
}
