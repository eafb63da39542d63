package replication

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/test/bufconn"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
)

const maxNodes = 5

var credentials = map[ident.Node]*transport.Credentials{}

func TestMain(m *testing.M) {
	if err := enrol(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	m.Run()
}

// enrol gets credentials for every node. Joining takes a real socket, which
// the tests' simulated clocks cannot wait on.
func enrol() (err error) {
	if credentials[ident.First], err = transport.Found(); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	var admitted atomic.Uint64
	mesh := transport.New(transport.Config{
		Credentials: credentials[ident.First], Listener: listener,
		Admit: func(context.Context, transport.Applicant) (transport.Admission, error) {
			return transport.Admission{Node: ident.First + ident.Node(admitted.Add(1))}, nil
		},
	})
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() { stopped <- mesh.Run(ctx) }()
	defer func() {
		stop()
		err = errors.Join(err, <-stopped)
	}()
	token := credentials[ident.First].NewToken([]string{listener.Addr().String()}, false, time.Time{})
	for len(credentials) < maxNodes {
		key, err := transport.NewKey()
		if err != nil {
			return err
		}
		c, _, err := transport.Join(ctx, token, key, "", "", "")
		if err != nil {
			return err
		}
		credentials[c.Node()] = c
	}
	return nil
}

// port is a node's attachment to a network in memory.
type port struct {
	receivedBytes, sentBytes atomic.Int64
	// A silent port's connections stay open, and carry nothing.
	silent atomic.Bool
	// A slow port takes this long over each write to it.
	delayNanos atomic.Int64

	mu       sync.Mutex
	listener *bufconn.Listener
}

func (p *port) listen() net.Listener {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.listener = bufconn.Listen(32 << 10)
	return p.listener
}

func (p *port) dial(ctx context.Context, to *port) (net.Conn, error) {
	to.mu.Lock()
	listener := to.listener
	to.mu.Unlock()
	if listener == nil {
		return nil, errors.New("connection refused")
	}
	conn, err := listener.DialContext(ctx)
	if err != nil {
		return nil, err
	}
	return &wire{conn, p, to}, nil
}

// wire is the dialling end of a connection.
type wire struct {
	net.Conn
	near, far *port
}

func (w *wire) cut() bool { return w.near.silent.Load() || w.far.silent.Load() }

func (w *wire) Write(p []byte) (int, error) {
	if w.cut() {
		return len(p), nil
	}
	time.Sleep(time.Duration(w.far.delayNanos.Load()))
	w.near.sentBytes.Add(int64(len(p)))
	w.far.receivedBytes.Add(int64(len(p)))
	return w.Conn.Write(p)
}

func (w *wire) Read(p []byte) (int, error) {
	for {
		n, err := w.Conn.Read(p)
		if w.cut() {
			if n = 0; err == nil {
				continue
			}
		}
		w.far.sentBytes.Add(int64(n))
		w.near.receivedBytes.Add(int64(n))
		return n, err
	}
}
