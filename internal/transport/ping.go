package transport

import (
	"cmp"
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/internal/transport/internal/meshpb"
)

const (
	pingInterval = 500 * time.Millisecond
	pingTimeout  = 3 * time.Second
	// A peer that pings this node is up, even before it can be called. It stays
	// so across one lost ping.
	heardTimeout = 5 * pingInterval / 2
	// After this many pings time out in a row, calls to the peer are ended.
	// TCP would go on backing off long after the network had healed.
	maxSilentPings = 2
)

func (l *link) pingSoon() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// lostConnection has a slow link pinged without waiting for its turn.
func (l *link) lostConnection() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.interval() > pingInterval {
		l.pingSoon()
	}
}

// nextPing reports whether the peer answers, with a channel that is closed at the
// outcome of the next ping.
func (l *link) nextPing() (answering bool, outcome <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.pinged == nil {
		l.pinged = make(chan struct{})
	}
	return l.answering, l.pinged
}

// watch pings the peer for as long as the link lives.
func (l *link) watch() {
	for l.life.Err() == nil {
		l.ping()
		select {
		case <-l.nextTurn():
		case <-l.wake:
		case <-l.life.Done():
		}
	}
	l.mu.Lock()
	l.answering, l.heard = false, time.Time{}
	l.hangUp()
	l.mu.Unlock()
	l.chores.Wait()
}

func (l *link) ping() {
	l.mu.Lock()
	timeout, patient := pingTimeout, l.dialled
	if l.resting {
		timeout += connectTimeout // its connection does not outlast the ping
	}
	l.pingedAt, l.dialled = time.Now(), false
	client, err := l.fill(&l.control, Control)
	l.mu.Unlock()
	if err != nil {
		return
	}
	ctx, cancel := context.WithTimeout(l.life, timeout)
	defer cancel()
	greeting := l.greeting(false)
	connected, start := client.GetState() == connectivity.Ready, time.Now()
	reply, err := meshpb.NewMeshClient(client).Ping(ctx, greeting, grpc.WaitForReady(patient))
	took := time.Since(start)

	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		l.answered(reply, took, connected)
	} else {
		l.missed(err, client.GetState() == connectivity.Ready)
	}
	if l.pinged != nil {
		close(l.pinged)
		l.pinged = nil
	}
}

func (l *link) greeting(reply bool) *meshpb.Greeting {
	report := l.mesh.config.Report()
	l.mu.Lock()
	defer l.mu.Unlock()
	g := &meshpb.Greeting{Addr: l.mesh.config.Addr, Report: report, RttNanos: int64(l.rtt), Wanted: l.wanted, Card: l.mesh.config.voice.card()}
	if reply && !l.answering {
		g.Wanted++ // for Control
	}
	return g
}

// answered takes in a reply. The caller holds l.mu.
func (l *link) answered(reply *meshpb.Greeting, took time.Duration, wasConnected bool) {
	if !l.answering {
		if !l.upSince.IsZero() {
			l.mesh.config.Log.Info("a node answers again", "node", l.to, "addr", l.addr)
		}
		l.hangUpFailedBulk()
		l.upSince = time.Now()
		l.mesh.stir()
	}
	l.answering, l.answeredAt, l.silentPings, l.fault = true, time.Now(), 0, nil
	l.hear(reply)
	switch {
	case !wasConnected:
		l.pingSoon() // that one timed a handshake too
	case l.rtt == 0:
		l.rtt = took
	default:
		l.rtt += (took - l.rtt) / 4
	}
	if !l.edge {
		l.connectBulk()
	}
}

// missed takes in a ping's failure. The caller holds l.mu.
func (l *link) missed(err error, connected bool) {
	if l.answering && l.life.Err() == nil {
		l.mesh.config.Log.Info("a node stopped answering", "node", l.to, "addr", l.addr, "cause", err)
		l.mesh.stir()
	}
	l.answering = false
	if status.Code(err) == codes.DeadlineExceeded && l.fault == nil {
		l.fault = ErrSilent
	}
	if l.silentPings > 0 || connected && status.Code(err) == codes.DeadlineExceeded {
		l.silentPings++
	} else {
		l.hangUpFailedBulk() // one connection is enough to keep knocking
	}
	if l.silentPings >= maxSilentPings {
		l.giveUp()
	}
	l.tire()
	l.reroute()
}

// giveUp ends the calls to a silent peer, and those of its own that are as silent:
// one of the two may have moved to another network. The caller holds l.mu.
func (l *link) giveUp() {
	l.silentPings = 0
	l.hangUp()
	l.mesh.roll.cut(func(c *admitted) bool { return c.peer.ID == l.to && c.silence() >= heardTimeout })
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
	l := g.mesh.meet(Caller(ctx))
	if l == nil {
		return nil, status.Error(codes.PermissionDenied, ErrRemoved.Error())
	}
	l.greeted(greeting)
	return l.greeting(true), nil
}
