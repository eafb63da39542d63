package transport

import (
	"context"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// Lane is a class of traffic. Control shares no connection with the others, so a vote never
// queues behind a file.
type Lane int

const (
	// Control carries small messages that someone is waiting for.
	Control Lane = iota
	// Bulk carries blobs and snapshots. Its calls take turns on several
	// connections, since one cannot fill a long link.
	Bulk
	// Burst is the first of Bulk's connections. TCP paces a connection by what it has
	// lately carried, so a few MiB now and then are through sooner on one than on many.
	Burst
)

// A connection carries one send buffer in each round trip, so a longer link
// gets more of them.
const (
	minBulkConnections = 2
	maxBulkConnections = 8
	rttPerConnection   = 10 * time.Millisecond
)

// Bulk connections to a core node stand ready. Those to an edge are made on
// demand, and closed after this long without a call.
const edgeBulkTimeout = 2 * time.Minute

// Conn returns a way to call a node, wherever it is at the time of each call, and
// whichever of the two can dial the other.
// Calls to a node that cannot be reached fail with codes.Unavailable.
func (m *Mesh) Conn(to ident.Node, lane Lane) grpc.ClientConnInterface { return route{m, to, lane} }

type route struct {
	mesh *Mesh
	to   ident.Node
	lane Lane
}

func (r route) Invoke(ctx context.Context, method string, args, reply any, opts ...grpc.CallOption) error {
	client, err := r.client()
	if err != nil {
		return err
	}
	return r.explain(client, client.Invoke(ctx, method, args, reply, opts...))
}

func (r route) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	client, err := r.client()
	if err != nil {
		return nil, err
	}
	stream, err := client.NewStream(ctx, desc, method, opts...)
	return stream, r.explain(client, err)
}

// explain keeps a call on which the link has hung up from seeming cancelled by its caller.
func (r route) explain(client *grpc.ClientConn, err error) error {
	if status.Code(err) == codes.Canceled && client.GetState() == connectivity.Shutdown {
		return errNoRoute(r.to)
	}
	return err
}

func (r route) client() (*grpc.ClientConn, error) {
	l := r.mesh.find(r.to)
	if l == nil {
		return nil, errNoRoute(r.to)
	}
	return l.client(r.lane)
}

func errNoRoute(to ident.Node) error {
	return status.Errorf(codes.Unavailable, "no route to node %d", to)
}

// newClient returns a client that accepts only the link's peer.
func (l *link) newClient(lane Lane) (*grpc.ClientConn, error) {
	var idleTimeout time.Duration
	if lane == Bulk && l.edge {
		idleTimeout = edgeBulkTimeout
	}
	return grpc.NewClient("passthrough:///"+host(l.to),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return l.dial(ctx, lane) }),
		grpc.WithTransportCredentials(secured{credentials.NewTLS(nil)}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: pingInterval},
			MinConnectTimeout: connectTimeout,
		}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: keepaliveInterval, Timeout: keepaliveTimeout, PermitWithoutStream: true}),
		grpc.WithStaticStreamWindowSize(streamWindowBytes),
		grpc.WithStaticConnWindowSize(connectionWindowBytes),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMessageBytes)),
		grpc.WithIdleTimeout(idleTimeout),
		grpc.WithDisableRetry(),
	)
}

// client returns the connection for a lane's next call.
func (l *link) client(lane Lane) (*grpc.ClientConn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.resting {
		return nil, errNoRoute(l.to)
	}
	l.check()
	if lane == Control {
		return l.fill(&l.control, Control)
	}
	slot := &l.bulk[0]
	if lane == Bulk {
		l.turn = (l.turn + 1) % l.bulkConnections()
		slot = &l.bulk[l.turn]
	}
	client, err := l.fill(slot, Bulk)
	if err == nil && l.answering && client.GetState() == connectivity.Idle {
		l.connectBulk()
	}
	return client, err
}

// fill returns a slot's connection, which it makes if need be. The caller holds l.mu.
func (l *link) fill(slot **grpc.ClientConn, lane Lane) (_ *grpc.ClientConn, err error) {
	if l.life.Err() != nil {
		return nil, errNoRoute(l.to)
	}
	if *slot == nil {
		*slot, err = l.newClient(lane)
	}
	return *slot, err
}

// bulkConnections returns how many are in use. The caller holds l.mu.
func (l *link) bulkConnections() int {
	return int(min(minBulkConnections+l.rtt/rttPerConnection, maxBulkConnections))
}

// connectBulk makes the handshakes that calls should not have to wait for, one after
// another. The caller holds l.mu.
func (l *link) connectBulk() {
	for i := range l.bulkConnections() {
		if client, err := l.fill(&l.bulk[i], Bulk); err == nil {
			client.Connect()
		}
	}
}

// hangUp ends every call to the peer. The caller holds l.mu.
func (l *link) hangUp() {
	l.discard(&l.control)
	for i := range l.bulk {
		l.discard(&l.bulk[i])
	}
}

// hangUpFailedBulk drops the connections that would go on failing calls from
// memory while they back off, although the peer is there again.
func (l *link) hangUpFailedBulk() {
	for i, client := range l.bulk {
		if client != nil && client.GetState() == connectivity.TransientFailure {
			l.discard(&l.bulk[i])
		}
	}
}

// discard empties a slot. Closing waits seconds to say goodbye on a connection
// that is stuck, so it does not happen under l.mu.
func (l *link) discard(slot **grpc.ClientConn) {
	if client := *slot; client != nil {
		l.chores.Go(func() { _ = client.Close() }) // fails only if closed already
		*slot = nil
	}
}
