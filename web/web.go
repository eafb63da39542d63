// Package web serves a node's console, with its metrics, health and profiles. It
// translates HTTP into calls on the node, and has no file system logic.
//
// /metrics, /healthz and /readyz are for other programs. The routes under /api/ serve
// only the pages in static/, and like this package may change in any release.
//
// Whoever has a key (keys.go) may do what fluidctl may. A key travels in a header, never
// in a cookie: a browser would send that to every port of the host, and along with the
// requests of other sites. guard.go has the defences that need no key.
package web

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/meter"
	"github.com/fluidfs/fluidfs/replication"
)

const (
	maxConnections = 256
	maxHeaderBytes = 32 << 10
	headerTimeout  = 10 * time.Second
	// stallTimeout is how long a peer may send nothing, or take nothing.
	stallTimeout = time.Minute

	maxCalls     = 64
	maxTransfers = 16
)

// Node is what the console asks of a node: what fluidctl does, and a little more.
type Node interface {
	control.Node
	// Ready says why calls on files would fail now, if they would.
	Ready() error
	// Presences says what this node has of each path, without asking any other.
	Presences(ctx context.Context, paths []string) ([]replication.Presence, error)
	Graph(ctx context.Context) Graph
	Tunable() Settings
	Tune(Tuning) error
	// HonoursToken reports whether some text is a token of the API that is still good.
	HonoursToken(text string) bool
}

// Backend is what a Server serves.
type Backend struct {
	Node  Node
	Tree  bypath.Tree
	Meter *meter.Meter
	// WithMount adds to a status what only the daemon knows.
	WithMount func(control.Status) control.Status
	// Eventual says that writes are not to wait for a commit.
	Eventual bool
}

// Server answers on one address.
type Server struct {
	origin string // for links
	// leaf returns the certificate. It is nil without TLS, which is only on loopback.
	leaf    func() *tls.Certificate
	exposed bool // to other machines
	keys    signer
	http    http.Server
	end     context.CancelFunc

	backend          atomic.Pointer[Backend]
	started          atomic.Bool
	calls, transfers slots
	// running is held for reading by each request, so that Close can wait for them.
	running sync.RWMutex
}

// serve starts to answer. Until Attach, callers are told that the node is starting.
func (s *Server) serve(listener net.Listener, log *slog.Logger) {
	life, end := context.WithCancel(context.Background())
	s.keys, s.end = newSigner(), end
	s.calls, s.transfers = make(slots, maxCalls), make(slots, maxTransfers)
	s.http = http.Server{
		Handler: s.guard(s.routes()), BaseContext: func(net.Listener) context.Context { return life },
		MaxHeaderBytes: maxHeaderBytes, ReadHeaderTimeout: headerTimeout, ReadTimeout: stallTimeout, IdleTimeout: stallTimeout,
		ErrorLog: slog.NewLogLogger(serverLog{log.Handler()}, slog.LevelError),
	}
	if listener = netutil.LimitListener(listener, maxConnections); s.leaf != nil {
		listener = tls.NewListener(listener, &tls.Config{
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return s.leaf(), nil },
		})
	}
	// Serve rides out passing errors, and so ends only with Close.
	go func() { _ = s.http.Serve(listener) }()
}

// Origin returns the console's address, as a URL with no key in it.
func (s *Server) Origin() string { return s.origin }

// Link returns one that opens the console. A browser sends no URL's fragment to anybody.
func (s *Server) Link() control.WebLink {
	key, expires := s.keys.sign(forConsole, nil, linkLife)
	return control.WebLink{URL: s.origin + "/#key=" + key, Key: key, Expires: expires}
}

// Attach starts passing calls to a node.
func (s *Server) Attach(b Backend) { s.backend.Store(&b) }

// Started says that the node is mounted and open to clients, before which it is not ready.
func (s *Server) Started() { s.started.Store(true) }

// Close cancels the requests under way, and waits for them.
func (s *Server) Close() error {
	s.end()
	err := s.http.Close()
	s.running.Lock()
	defer s.running.Unlock()
	s.backend.Store(nil)
	return err
}

var (
	errStarting = refusal{http.StatusServiceUnavailable, errors.New("the node is still starting: try again in a moment")}
	errBusy     = refusal{http.StatusTooManyRequests, errors.New("the console has too many requests under way: try again when some have ended")}
)

// handler answers a request, unless it returns an error.
type handler func(http.ResponseWriter, *http.Request, *Backend) error

// limited runs a handler in one of some slots, once there is a node.
func (s *Server) limited(in slots, handle handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.running.RLock()
		defer s.running.RUnlock()
		if backend := s.backend.Load(); backend == nil {
			refuse(w, errStarting)
		} else if err := in.run(func() error { return handle(w, r, backend) }); err != nil {
			refuse(w, err)
		}
	})
}

// slots is a semaphore that nobody waits for.
type slots chan struct{}

func (s slots) run(work func() error) error {
	select {
	case s <- struct{}{}:
		defer func() { <-s }()
		return work()
	default:
		return errBusy
	}
}
