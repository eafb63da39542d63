package client

import (
	"bytes"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/test/bufconn"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/rpc"
	"github.com/fluidfs/fluidfs/internal/rpc/rpctest"
	"github.com/fluidfs/fluidfs/internal/volume"
)

const mib = 1 << 20

// site is two real servers of one tree in memory, and a client, in simulated time.
type site struct {
	*testing.T
	*Client
	cluster *rpctest.Cluster
	tree    *rpctest.Tree
	a, b    *server
	ctx     context.Context
}

func simulate(t *testing.T, test func(s *site)) {
	bubble.Test(t, func(t *testing.T) {
		s := &site{T: t, cluster: rpctest.NewCluster(t), tree: rpctest.NewTree(), ctx: t.Context()}
		s.a, s.b = s.newServer(), s.newServer()
		s.Client = s.connect(s.token("/", rpc.Read|rpc.Write))
		test(s)
	})
}

func (s *site) token(prefix string, rights rpc.Rights) string {
	return s.cluster.Token(prefix, rights, 24*time.Hour, "a:1", "b:1").Text()
}

func (s *site) connect(token string) *Client {
	c, err := New(Config{Token: token, Dial: func(ctx context.Context, addr string) (net.Conn, error) {
		return map[string]*server{"a:1": s.a, "b:1": s.b}[addr].dial(ctx)
	}})
	must(s, err)
	s.Cleanup(func() { must(s, c.Close()) })
	return c
}

func (s *site) put(path, data string) Result {
	s.Helper()
	result, err := s.Put(s.ctx, path, []byte(data))
	must(s, err)
	return result
}

func (s *site) holds(path string, want []byte) {
	s.Helper()
	if got, _, err := s.Get(s.ctx, path); err != nil || !bytes.Equal(got, want) {
		s.Errorf("%s has %d bytes, %.20q (%v), want %d bytes, %.20q", path, len(got), got, err, len(want), want)
	}
}

// server is a node, with the faults that a test can give it.
type server struct {
	bypath.Tree
	site *site
	stop func()

	forgetful atomic.Bool  // it makes writes, and reports that they timed out
	broken    atomic.Bool  // its writes fail
	full      atomic.Bool  // likewise, for lack of room
	silent    atomic.Bool  // nothing reaches it
	traffic   atomic.Int64 // bytes in either direction
	cutAt     atomic.Int64 // the traffic at which a connection breaks, once

	mu       sync.Mutex
	listener *bufconn.Listener
}

func (s *site) newServer() *server {
	n := &server{Tree: s.tree, site: s}
	n.cutAt.Store(math.MaxInt64)
	n.start()
	return n
}

func (n *server) start() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.listener = bufconn.Listen(64 << 10)
	n.stop = n.site.cluster.Serve(n.listener, n)
}

func (n *server) Write(ctx context.Context, w bypath.Write) (bypath.Written, error) {
	if n.broken.Load() {
		return bypath.Written{}, errors.New("the disk is broken")
	}
	if n.full.Load() {
		return bypath.Written{}, syscall.ENOSPC
	}
	written, err := n.Tree.Write(ctx, w)
	if n.forgetful.Load() {
		return bypath.Written{}, volume.ErrTimeout
	}
	return written, err
}

func (n *server) dial(ctx context.Context) (net.Conn, error) {
	n.mu.Lock()
	listener := n.listener
	n.mu.Unlock()
	conn, err := listener.DialContext(ctx)
	return wire{conn, n}, err
}

type wire struct {
	net.Conn
	server *server
}

func (w wire) count(n int, err error) (int, error) {
	if at := w.server.cutAt.Load(); w.server.traffic.Add(int64(n)) >= at && w.server.cutAt.CompareAndSwap(at, math.MaxInt64) {
		return 0, errors.Join(net.ErrClosed, w.Close())
	}
	return n, err
}

func (w wire) Read(p []byte) (int, error) { return w.count(w.Conn.Read(p)) }

func (w wire) Write(p []byte) (int, error) {
	if w.server.silent.Load() {
		return len(p), nil
	}
	return w.count(w.Conn.Write(p))
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it never fails
	return data
}

func errOf[T any](_ T, err error) error { return err }
