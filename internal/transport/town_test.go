package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/test/bufconn"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/release"
)

// town is a simulated network of machines that move, and hide behind firewalls.
type town struct {
	t         *testing.T
	authority *Credentials
	peers     []Peer
	machines  []*machine
	at        sync.Map // address → *machine
}

type machine struct {
	*node
	id       ident.Node
	town     *town
	listener *bufconn.Listener

	moves      atomic.Int64 // each silences its connections for good
	offline    atomic.Bool
	firewalled atomic.Bool // it drops what comes unasked

	dials, writes atomic.Int64

	// prepare may set these.
	speaks      release.Protocols
	credentials *Credentials
	skew        atomic.Int64 // of its wall clock

	renewals atomic.Int64
}

// inTown runs a test with a core node for each c of kinds, and an edge for each e.
// Each is listed at its own address, which prepare may change before they start.
func inTown(t *testing.T, kinds string, prepare func(*town), test func(*testing.T, []*machine)) {
	bubble.Test(t, func(t *testing.T) {
		w := &town{t: t, authority: found(t)}
		t.Cleanup(func() { time.Sleep(time.Second) }) // for reads under way
		for i, kind := range kinds {
			m := &machine{id: ident.Node(i + 1), town: w, speaks: release.Nodes, listener: newListener()}
			p := Peer{ID: m.id, Addr: fmt.Sprint("home:", m.id), Edge: kind == 'e'}
			m.credentials = enrol(t, w.authority, p.ID, p.Edge)
			w.at.Store(p.Addr, m)
			w.peers, w.machines = append(w.peers, p), append(w.machines, m)
		}
		if prepare != nil {
			prepare(w)
		}
		for i, m := range w.machines {
			p := w.peers[i]
			m.node = start(t, Config{
				Credentials: m.credentials, Listener: m.listener, Addr: p.Addr, Dial: m.dial,
				Renewed: func() error { m.renewals.Add(1); return nil },
				voice:   voice{m.speaks, func() time.Time { return time.Now().Add(time.Duration(m.skew.Load())) }},
			})
			m.SetMembers(w.peers, ident.Node(len(kinds)))
		}
		test(t, w.machines)
	})
}

func newListener() *bufconn.Listener { return bufconn.Listen(64 << 10) }

// move takes a machine to another address, unknown to its mesh.
func (m *machine) move(addr string) {
	m.town.at.Range(func(old, there any) bool { return there != m || !m.town.at.CompareAndDelete(old, m) })
	m.town.at.Store(addr, m)
	m.moves.Add(1)
}

func (m *machine) dial(ctx context.Context, addr string) (net.Conn, error) {
	m.dials.Add(1)
	there, _ := m.town.at.Load(addr)
	to, _ := there.(*machine)
	switch {
	case m.offline.Load():
		return nil, errors.New("the network is unreachable")
	case addr == "loopback:1":
		to = m
	case to == nil || to.offline.Load() || to.firewalled.Load():
		<-ctx.Done()
		return nil, ctx.Err()
	}
	conn, err := to.listener.DialContext(ctx)
	if err != nil {
		return nil, err
	}
	c := &cable{Conn: conn, from: m, to: to, laid: m.moves.Load() + to.moves.Load()}
	c.closed, c.close = context.WithCancel(context.Background())
	return c, nil
}

// cable is the dialler's end of a connection. A dead one passes nothing on, not even its closing.
type cable struct {
	net.Conn
	from, to *machine
	laid     int64
	closed   context.Context
	close    func()
}

func (c *cable) dead() bool { return c.from.moves.Load()+c.to.moves.Load() != c.laid }

func (c *cable) Read(p []byte) (int, error) {
	for {
		n, err := c.Conn.Read(p)
		if err != nil {
			if c.dead() {
				<-c.closed.Done()
			}
			return n, err
		}
		if time.Sleep(testRTT); !c.dead() {
			return n, nil
		}
	}
}

func (c *cable) Write(p []byte) (int, error) {
	if c.from.writes.Add(1); c.dead() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func (c *cable) Close() error {
	if c.close(); !c.dead() {
		return c.Conn.Close()
	}
	return c.SetDeadline(time.Now())
}

func (m *machine) unplug() {
	m.offline.Store(true)
	m.moves.Add(1)
}

// wantCalls demands that two machines call each other on every connection, and as themselves.
func wantCalls(t *testing.T, a, b *machine) {
	t.Helper()
	for _, pair := range [][2]*machine{{a, b}, {b, a}} {
		from, to := pair[0], pair[1]
		if !from.Link(to.id).Up {
			t.Fatalf("node %d takes node %d to be down", from.id, to.id)
		}
		for i := range 1 + maxBulkConnections {
			must(t, call(t, from.Conn(to.id, Lane(min(i, 1)))))
			if got, want := <-to.callers, from.config.Credentials; got.ID != from.id || got.Edge != want.Edge() || got.Key != want.Key() {
				t.Fatalf("node %d was taken for %+v", from.id, got)
			}
		}
	}
}

// connections returns how many are open, and how many of them are callbacks.
func (m *machine) connections() (all, callbacks int) {
	m.roll.mu.Lock()
	defer m.roll.mu.Unlock()
	for c := range m.roll.open {
		if forCallback.isOf(c.ConnectionState().NegotiatedProtocol) {
			callbacks++
		}
	}
	return len(m.roll.open), callbacks
}
