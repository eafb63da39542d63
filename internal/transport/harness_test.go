package transport

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// node is a running mesh that notes who calls it.
type node struct {
	*Mesh
	grpc_health_v1.UnimplementedHealthServer
	addr    string
	callers chan Peer
	stop    func()
	removed atomic.Bool // Run has returned ErrRemoved
}

func (n *node) Check(ctx context.Context, _ *grpc_health_v1.HealthCheckRequest) (*grpc_health_v1.HealthCheckResponse, error) {
	n.callers <- Caller(ctx)
	return new(grpc_health_v1.HealthCheckResponse), nil
}

// Watch never answers.
func (n *node) Watch(_ *grpc_health_v1.HealthCheckRequest, stream grpc_health_v1.Health_WatchServer) error {
	<-stream.Context().Done()
	return nil
}

// start runs a mesh, on loopback unless the config has a listener.
func start(t *testing.T, config Config) *node {
	t.Helper()
	if config.Listener == nil {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		config.Listener, config.Addr = listener, listener.Addr().String()
	}
	n := &node{Mesh: New(config), addr: config.Addr, callers: make(chan Peer, 64)}
	grpc_health_v1.RegisterHealthServer(n.Mesh, n)
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() {
		err := n.Run(ctx)
		n.removed.Store(errors.Is(err, ErrRemoved))
		stopped <- err
	}()
	n.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-stopped; err != nil && !n.removed.Load() {
			t.Error(err)
		}
	})
	t.Cleanup(n.stop)
	return n
}

func call(t *testing.T, conn grpc.ClientConnInterface) error {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	_, err := grpc_health_v1.NewHealthClient(conn).Check(ctx, new(grpc_health_v1.HealthCheckRequest))
	return err
}

func found(t *testing.T) *Credentials {
	t.Helper()
	c, err := Found()
	must(t, err)
	return c
}

func enrol(t *testing.T, core *Credentials, id ident.Node, edge bool) *Credentials {
	t.Helper()
	key := randomKey()
	g, err := core.grant(Peer{ID: id, Edge: edge}, publicKey(key), time.Now())
	must(t, err)
	c, err := g.credentials(key)
	must(t, err)
	return c
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(fmt.Sprint(err), text) {
		t.Fatalf("got error %v, want one with %q", err, text)
	}
}
