package transport

import (
	"cmp"
	"context"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport/internal/meshpb"
)

const (
	pingInterval = 500 * time.Millisecond
	pingTimeout  = 3 * time.Second
	// A peer that pings this node is up, even if it cannot be dialled. It
	// stays so across one lost ping.
	heardTimeout = 5 * pingInterval / 2
	// After this many pings time out in a row, calls to the peer are ended.
	// TCP would go on backing off long after the network had healed.
	maxSilentPings = 2
)

// Link is what a node knows of its way to another.
type Link struct {
	Up bool
	// RTT is the smoothed round trip, or zero if none has been measured.
	RTT time.Duration
	// Report is the peer's latest, which outlives Up. It must not be changed.
	Report []byte
}

// Link returns the state of the link to a node. A node's link to itself is up.
func (m *Mesh) Link(to ident.Node) Link {
	if to == m.config.Credentials.Node() {
		return Link{Up: true, Report: m.config.Report()}
	}
	l := m.find(to)
	if l == nil {
		return Link{}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return Link{Up: l.answering || time.Since(l.heard) < heardTimeout, RTT: l.rtt, Report: l.report}
}

// link holds the connections to one peer, and watches over them.
type link struct {
	mesh *Mesh
	to   ident.Node
	life context.Context
	end  context.CancelFunc
	wake chan struct{} // asks for a ping now

	listedAddr string // what SetMembers last said, guarded by mesh.mu

	mu       sync.Mutex
	addr     string // where the connections go
	nextAddr string // where they will go once addr stops answering
	saidAddr string // where the peer last said that it is
	control  *grpc.ClientConn
	bulk     [maxBulkConnections]*grpc.ClientConn
	turn     int
	closing  sync.WaitGroup

	answering   bool      // the last ping to the peer came back
	silentPings int       // timeouts in a row
	heard       time.Time // the last ping from the peer
	rtt         time.Duration
	report      []byte
}

func newLink(m *Mesh, to ident.Node) *link {
	l := &link{mesh: m, to: to, wake: make(chan struct{}, 1)}
	l.life, l.end = context.WithCancel(m.life)
	return l
}

// move notes the peer's address. A route that works is not given up for it.
func (l *link) move(addr string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.nextAddr = cmp.Or(addr, l.nextAddr)
	l.reroute()
}

// hear takes in what the peer says of itself. On a route that works, an address
// that it only repeats may be its last word before a move that the cluster has
// told of since. The caller holds l.mu.
func (l *link) hear(g *meshpb.Greeting) {
	if g.GetAddr() != l.saidAddr || !l.answering {
		l.nextAddr = cmp.Or(g.GetAddr(), l.nextAddr)
	}
	l.saidAddr, l.report = g.GetAddr(), g.GetReport()
	l.reroute()
}

func (l *link) reroute() {
	if !l.answering && l.addr != l.nextAddr {
		l.addr = l.nextAddr
		l.hangUp()
		l.pingSoon()
	}
}

func (l *link) pingSoon() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// watch pings the peer for as long as the link lives.
func (l *link) watch() {
	ticker := time.NewTicker(pingInterval)
	defer ticker.Stop()
	for l.life.Err() == nil {
		l.ping()
		select {
		case <-ticker.C:
		case <-l.wake:
		case <-l.life.Done():
		}
	}
	l.mu.Lock()
	l.answering, l.heard = false, time.Time{}
	l.hangUp()
	l.mu.Unlock()
	l.closing.Wait()
}

func (l *link) ping() {
	client, err := l.client(Control)
	if err != nil {
		return
	}
	ctx, cancel := context.WithTimeout(l.life, pingTimeout)
	defer cancel()
	greeting := l.greeting()
	connected, start := client.GetState() == connectivity.Ready, time.Now()
	reply, err := meshpb.NewMeshClient(client).Ping(ctx, greeting)
	if err != nil {
		l.missed(err, client.GetState() == connectivity.Ready)
		return
	}
	l.answered(reply, time.Since(start), connected)
	l.connectBulk()
}

func (l *link) greeting() *meshpb.Greeting {
	report := l.mesh.config.Report()
	l.mu.Lock()
	defer l.mu.Unlock()
	return &meshpb.Greeting{Addr: l.mesh.config.Addr, Report: report, RttNanos: int64(l.rtt)}
}

func (l *link) answered(reply *meshpb.Greeting, took time.Duration, wasConnected bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.answering {
		l.hangUpFailedBulk()
	}
	l.answering, l.silentPings = true, 0
	l.hear(reply)
	switch {
	case !wasConnected:
		l.pingSoon() // that one timed a handshake too
	case l.rtt == 0:
		l.rtt = took
	default:
		l.rtt += (took - l.rtt) / 4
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

func (l *link) missed(err error, connected bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.answering && l.life.Err() == nil {
		l.mesh.config.Log.Info("a node stopped answering", "node", l.to, "addr", l.addr, "error", err)
	}
	l.answering = false
	if connected && status.Code(err) == codes.DeadlineExceeded {
		l.silentPings++
	} else {
		l.hangUpFailedBulk() // one connection is enough to keep knocking
	}
	if l.silentPings >= maxSilentPings {
		l.silentPings = 0
		l.hangUp()
	}
	l.reroute()
}

// greeted takes in a ping from the peer.
func (l *link) greeted(g *meshpb.Greeting) {
	l.mu.Lock()
	defer l.mu.Unlock()
	returned := time.Since(l.heard) >= heardTimeout
	l.heard = time.Now()
	l.hear(g)
	if l.answering {
		return
	}
	l.rtt = cmp.Or(time.Duration(g.GetRttNanos()), l.rtt)
	// Only a return is answered at once, or two nodes that could not hear each
	// other's replies would ping without pause.
	if returned {
		if l.control != nil && l.control.GetState() == connectivity.TransientFailure {
			l.discard(&l.control)
		}
		l.pingSoon()
	}
}

type greeter struct {
	meshpb.UnimplementedMeshServer
	mesh *Mesh
}

// Ping makes a link even to a member that SetMembers has not named: a node that
// slept through a join may have nobody else to learn of it from.
func (g greeter) Ping(ctx context.Context, greeting *meshpb.Greeting) (*meshpb.Greeting, error) {
	g.mesh.mu.Lock()
	l := g.mesh.ensure(Caller(ctx).ID)
	g.mesh.mu.Unlock()
	if l == nil {
		return nil, status.Error(codes.PermissionDenied, ErrRemoved.Error())
	}
	l.greeted(greeting)
	return l.greeting(), nil
}
