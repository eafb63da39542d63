package transport

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"

	"github.com/fluidfs/fluidfs/internal/bubble"
)

const testRTT = 40 * time.Millisecond

// network is two nodes' connections in memory, on a simulated clock.
type network struct {
	t             *testing.T
	first, second *Credentials
	listeners     sync.Map // address → *bufconn.Listener
	silent        atomic.Bool
	refresh       func(context.Context) error // for the nodes that start from now on
}

func simulate(t *testing.T, test func(t *testing.T, w *network)) {
	bubble.Test(t, func(t *testing.T) {
		w := &network{t: t, first: found(t)}
		w.second = enrol(t, w.first, 2, false)
		t.Cleanup(func() { time.Sleep(time.Second) }) // for writes under way
		test(t, w)
	})
}

// start runs a node that reports its address, and knows the given peers.
func (w *network) start(c *Credentials, addr string, peers ...Peer) *node {
	listener := bufconn.Listen(64 << 10)
	w.listeners.Store(addr, listener)
	n := start(w.t, Config{
		Credentials: c, Listener: listener, Addr: addr, Dial: w.dial, Refresh: w.refresh,
		Report: func() []byte { return []byte(addr) },
	})
	n.SetMembers(peers, 0)
	return n
}

func (w *network) pair() (a, b *node) {
	peers := []Peer{{ID: 1, Addr: "a"}, {ID: 2, Addr: "b"}}
	a, b = w.start(w.first, "a", peers...), w.start(w.second, "b", peers...)
	time.Sleep(time.Second)
	return a, b
}

func (w *network) dial(ctx context.Context, addr string) (net.Conn, error) {
	if w.silent.Load() {
		return nil, errors.New("no route to host")
	}
	listener, ok := w.listeners.Load(addr)
	if !ok {
		return nil, errors.New("connection refused")
	}
	conn, err := listener.(*bufconn.Listener).DialContext(ctx)
	if err != nil {
		return nil, err
	}
	return wire{conn, w}, nil
}

// wire delays what its dialler hears by a round trip, or drops all it says.
type wire struct {
	net.Conn
	w *network
}

func (c wire) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err == nil {
		time.Sleep(testRTT)
	}
	return n, err
}

func (c wire) Write(p []byte) (int, error) {
	if c.w.silent.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func wantUp(t *testing.T, got Link, report string) {
	t.Helper()
	if !got.Up || string(got.Report) != report || got.RTT < testRTT || got.RTT > 3*testRTT {
		t.Fatalf("the link is %+v, want it up with report %q", got, report)
	}
}

func TestALinkFollowsItsPeerDownAndUp(t *testing.T) {
	simulate(t, func(t *testing.T, w *network) {
		a, b := w.pair()
		wantUp(t, a.Link(2), "b")
		wantUp(t, b.Link(1), "a")
		if self := a.Link(1); !self.Up || string(self.Report) != "a" || a.Link(3).Up {
			t.Fatalf("the link to itself is %+v, and to nobody %+v", self, a.Link(3))
		}
		b.stop()
		time.Sleep(heardTimeout)
		for range maxBulkConnections {
			if err := call(t, a.Conn(2, Bulk)); a.Link(2).Up || status.Code(err) != codes.Unavailable {
				t.Fatalf("a stopped node is %+v, and a call to it gave %v", a.Link(2), err)
			}
		}
		time.Sleep(time.Minute)
		w.start(w.second, "b")
		time.Sleep(time.Second)
		wantUp(t, a.Link(2), "b")
		for range maxBulkConnections {
			must(t, call(t, a.Conn(2, Bulk)))
		}
	})
}

func TestANodeThatCanOnlyDialOutIsUp(t *testing.T) {
	simulate(t, func(t *testing.T, w *network) {
		a := w.start(w.first, "a")
		w.start(w.second, "b", Peer{ID: 1, Addr: "a"})
		w.listeners.Delete("b")
		time.Sleep(2 * time.Second)
		for range 20 {
			wantUp(t, a.Link(2), "b")
			time.Sleep(pingInterval / 3)
		}
	})
}

func TestCallsFollowANewAddress(t *testing.T) {
	simulate(t, func(t *testing.T, w *network) {
		a, b := w.pair()
		conn := a.Conn(2, Control)
		b.stop()
		b = w.start(w.second, "told by the peer", Peer{ID: 1, Addr: "a"})
		time.Sleep(time.Second)
		a.SetMembers([]Peer{{ID: 2, Addr: "b"}}, 0) // old news
		must(t, call(t, conn))

		b.stop()
		w.start(w.second, "told by the cluster")
		a.SetMembers([]Peer{{ID: 2, Addr: "told by the cluster"}}, 0)
		time.Sleep(time.Second)
		must(t, call(t, conn))
	})
}

func TestAWorkingRouteIsKept(t *testing.T) {
	simulate(t, func(t *testing.T, w *network) {
		a, _ := w.pair()
		a.SetMembers([]Peer{{ID: 2, Addr: "nowhere"}}, 0)
		must(t, call(t, a.Conn(2, Control)))
	})
}

func TestSilenceEndsCalls(t *testing.T) {
	simulate(t, func(t *testing.T, w *network) {
		a, _ := w.pair()
		stream, err := grpc_health_v1.NewHealthClient(a.Conn(2, Bulk)).Watch(t.Context(), new(grpc_health_v1.HealthCheckRequest))
		must(t, err)
		w.silent.Store(true)
		cut := time.Now()
		if _, err = stream.Recv(); err == nil || a.Link(2).Up || time.Since(cut) > (maxSilentPings+1)*pingTimeout {
			t.Fatalf("after %v of simulated silence the call gave %v, and the link is %+v", time.Since(cut), err, a.Link(2))
		}
		time.Sleep(time.Minute)
		w.silent.Store(false)
		time.Sleep(time.Second)
		must(t, call(t, a.Conn(2, Bulk)))
	})
}

func TestALongLinkHasMoreBulkConnectionsAndNoneIsControls(t *testing.T) {
	simulate(t, func(t *testing.T, w *network) {
		a, _ := w.pair()
		control, err := a.find(2).client(Control)
		must(t, err)
		bulk := map[*grpc.ClientConn]bool{}
		for range 2 * maxBulkConnections {
			client, err := a.find(2).client(Bulk)
			must(t, err)
			bulk[client] = true
		}
		if len(bulk) <= minBulkConnections || bulk[control] {
			t.Fatalf("%d bulk connections; control's is among them: %t", len(bulk), bulk[control])
		}
	})
}
