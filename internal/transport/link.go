package transport

import (
	"cmp"
	"context"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport/internal/meshpb"
)

// Link is what a node knows of its way to another.
type Link struct {
	Up bool
	// RTT is the smoothed round trip, or zero if none has been measured.
	RTT time.Duration
	// Report is the peer's latest, which outlives Up. It must not be changed.
	Report []byte
	// Card is the peer's latest, which outlives Up too.
	Card Card
	// Fault says why the peer cannot be called, if that is known. It may be an
	// *IncompatibleError.
	Fault error
}

// Link returns the state of the link to a node. A node's link to itself is up.
func (m *Mesh) Link(to ident.Node) Link {
	if to == m.config.Credentials.Node() {
		return Link{Up: true, Report: m.config.Report(), Card: m.config.voice.own()}
	}
	l := m.find(to)
	if l == nil {
		return Link{}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return Link{Up: l.answering || time.Since(l.heard) < heardTimeout, RTT: l.rtt, Report: l.report, Card: l.cardNow(), Fault: l.fault}
}

// link holds the connections to one peer, and watches over them.
type link struct {
	mesh *Mesh
	to   ident.Node
	edge bool // the peer is one
	life context.Context
	end  context.CancelFunc
	wake chan struct{} // asks for a ping now

	listedAddr string // what SetMembers last said, guarded by mesh.mu

	mu       sync.Mutex
	addr     string // where the connections go
	nextAddr string // where they will go once addr stops answering
	saidAddr string // where the peer last said that it is
	metAddr  string // where Connect found it, which is tried as well
	control  *grpc.ClientConn
	bulk     [maxBulkConnections]*grpc.ClientConn
	dialled  bool // control has a connection that it may not be ready to use yet
	turn     int
	chores   sync.WaitGroup // closing connections, and calling back
	callbacks

	answering   bool      // the last ping to the peer came back
	answeredAt  time.Time // when one last did
	silentPings int       // misses in a row, from a timeout on
	heard       time.Time // the last ping from the peer
	rtt         time.Duration
	report      []byte
	pinged      chan struct{} // is closed at the outcome of the next ping, if anyone waits
	pace
	acquaintance
}

func newLink(m *Mesh, to Peer) *link {
	l := &link{mesh: m, to: to.ID, edge: to.Edge, wake: make(chan struct{}, 1)}
	l.offers, l.seen = make(chan *admitted), time.Now()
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
	l.noteCard(g.GetCard())
	l.rouse()
	l.reroute()
	l.callBack(g.GetWanted())
}

func (l *link) reroute() {
	if !l.answering && l.addr != l.nextAddr {
		l.addr = l.nextAddr
		l.hangUp()
		l.pingSoon()
	}
}
