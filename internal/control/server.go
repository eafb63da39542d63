package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"
)

// progressInterval spaces the progress frames of a call.
const progressInterval = 100 * time.Millisecond

// Server answers on a data directory's socket.
type Server struct {
	socket string
	http   http.Server
	mount  Mounter
	node   atomic.Pointer[Node]
	link   atomic.Pointer[func() WebLink]

	// running is held for reading by each call, so that Close can wait for them.
	running sync.RWMutex
}

// Listen makes the socket in dir, which the caller must have locked and closed
// to other users. mount is where the node is mounted, if anywhere. Until
// Attach, callers are told that the node is starting.
func Listen(dir, mount string) (*Server, error) {
	s := &Server{socket: filepath.Join(dir, SocketName), mount: fixedMount{Dir: Path(mount)}}
	listener, err := listen(dir, s.socket)
	if err != nil {
		return nil, fmt.Errorf("cannot make the control socket %q: %w", s.socket, err)
	}
	s.http.Handler, s.http.ConnContext = versioned(s.routes()), withConn
	// Serve rides out passing errors, and so ends only with Close.
	go func() { _ = s.http.Serve(listener) }()
	return s, nil
}

func listen(dir, socket string) (net.Listener, error) {
	if err := os.Remove(socket); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	listener, err := atSocket(dir, func(address string) (*net.UnixListener, error) {
		return net.ListenUnix("unix", &net.UnixAddr{Name: address})
	})
	if err != nil {
		return nil, err
	}
	// The address names a descriptor that has been closed and may be reused.
	listener.SetUnlinkOnClose(false)
	if err := os.Chmod(socket, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// Attach starts passing calls to node.
func (s *Server) Attach(node Node) { s.node.Store(&node) }

// Close cancels the calls under way, waits for them and removes the socket.
func (s *Server) Close() error {
	err := s.http.Close()
	s.running.Lock()
	s.node.Store(nil)
	s.running.Unlock()
	if gone := os.Remove(s.socket); !errors.Is(gone, fs.ErrNotExist) {
		err = errors.Join(err, gone)
	}
	return err
}

// call is one request as its handler sees it.
type call struct {
	request
	node     Node
	progress func(Progress)
	// tell is progress that is never skipped, and so waits for the caller to read.
	tell func(Progress)
}

func (s *Server) routes() http.Handler {
	mux := http.NewServeMux()
	route(s, mux, "status", func(_ context.Context, c call) (Status, error) {
		status, err := c.node.Status()
		return s.WithMount(status), err
	})
	route(s, mux, "invite", func(ctx context.Context, c call) (Invitation, error) {
		return c.node.Invite(ctx, c.Edge, c.TTL)
	})
	route(s, mux, "sync", func(ctx context.Context, c call) (none, error) {
		return none{}, c.node.Sync(ctx, c.progress)
	})
	route(s, mux, "connect", func(ctx context.Context, c call) (Member, error) {
		return c.node.Connect(ctx, c.Addr)
	})
	route(s, mux, "readlink", func(ctx context.Context, c call) (Path, error) {
		target, err := c.node.Readlink(ctx, string(c.Path))
		return Path(target), err
	})
	route(s, mux, "locate", func(ctx context.Context, c call) (Placement, error) {
		return c.node.Locate(ctx, string(c.Path))
	})
	route(s, mux, "pin", func(ctx context.Context, c call) (none, error) {
		return none{}, c.node.Pin(ctx, string(c.Path), c.progress)
	})
	route(s, mux, "unpin", func(ctx context.Context, c call) (none, error) {
		return none{}, c.node.Unpin(ctx, string(c.Path))
	})
	route(s, mux, "evict", func(ctx context.Context, c call) (Eviction, error) {
		return c.node.Evict(ctx, string(c.Path))
	})
	route(s, mux, "conflicts", func(ctx context.Context, c call) ([]Conflict, error) {
		return c.node.Conflicts(ctx)
	})
	route(s, mux, "resolve", func(ctx context.Context, c call) (none, error) {
		return none{}, c.node.Resolve(ctx, string(c.Path), c.Keep)
	})
	route(s, mux, "history", func(ctx context.Context, c call) (Page, error) {
		return c.node.History(ctx, c.Query)
	})
	route(s, mux, "check", func(ctx context.Context, c call) (Checked, error) {
		return c.node.Check(ctx, string(c.Path), c.progress, func(f Finding) { c.tell(Progress{Finding: &f}) })
	})
	s.mountRoutes(mux)
	s.clusterRoutes(mux)
	s.collectionRoutes(mux)
	s.tokenRoutes(mux)
	s.pastRoutes(mux)
	s.webRoutes(mux)
	return mux
}

func (s *Server) clusterRoutes(mux *http.ServeMux) {
	route(s, mux, "containers", func(_ context.Context, c call) ([]Container, error) {
		return c.node.Containers()
	})
	route(s, mux, "create-container", func(ctx context.Context, c call) (none, error) {
		owner, err := caller(ctx)
		if err != nil {
			return none{}, err
		}
		return none{}, c.node.CreateContainer(ctx, string(c.Path), c.Policy, owner)
	})
	route(s, mux, "move-container", func(ctx context.Context, c call) (none, error) {
		return none{}, c.node.MoveContainer(ctx, string(c.Path), c.Destination)
	})
	route(s, mux, "amend-policy", func(ctx context.Context, c call) (none, error) {
		return none{}, c.node.AmendPolicy(ctx, string(c.Path), c.Amendment)
	})
	route(s, mux, "fail-over", func(ctx context.Context, c call) (Outcome, error) {
		return c.node.FailOver(ctx, string(c.Path), c.Destination.Site, c.progress)
	})
	route(s, mux, "declare-lost", func(ctx context.Context, c call) (none, error) {
		return none{}, c.node.DeclareLost(ctx, string(c.Path))
	})
	route(s, mux, "remove-container", func(ctx context.Context, c call) (none, error) {
		return none{}, c.node.RemoveContainer(ctx, string(c.Path))
	})
	route(s, mux, "remove-node", func(ctx context.Context, c call) (Outcome, error) {
		return c.node.RemoveNode(ctx, c.Name, c.AcceptLoss, c.progress)
	})
	route(s, mux, "keep-node", func(ctx context.Context, c call) (none, error) {
		return none{}, c.node.KeepNode(ctx, c.Name)
	})
}

func route[Result any](s *Server, mux *http.ServeMux, name string, handle func(context.Context, call) (Result, error)) {
	mux.HandleFunc("POST "+routePrefix+name, func(w http.ResponseWriter, r *http.Request) {
		send := func(f frame[Result]) {
			// A write fails only if the caller has gone, which ends the context.
			_ = json.NewEncoder(w).Encode(f)
			_ = http.NewResponseController(w).Flush()
		}
		var c call
		if err := readRequest(w, r, &c.request); err != nil {
			send(frame[Result]{Error: "malformed request: " + err.Error()})
			return
		}
		s.running.RLock()
		defer s.running.RUnlock()
		node := s.node.Load()
		if node == nil {
			send(frame[Result]{Error: "the node is still starting: try again in a moment"})
			return
		}

		// Progress passes through a cell, so that a caller who has stopped
		// reading holds up nothing in the node.
		var latest atomic.Pointer[Progress]
		c.node, c.progress = *node, func(p Progress) { latest.Store(&p) }
		told, last := make(chan Progress), make(chan frame[Result], 1)
		c.tell = func(p Progress) { told <- p }
		go func() {
			if result, err := handle(r.Context(), c); err != nil {
				last <- frame[Result]{Error: err.Error()}
			} else {
				last <- frame[Result]{Result: &result}
			}
		}()
		for tick := time.Tick(progressInterval); ; {
			select {
			case f := <-last:
				send(f)
				return
			case p := <-told:
				send(frame[Result]{Progress: &p})
			case <-tick:
				if p := latest.Swap(nil); p != nil {
					send(frame[Result]{Progress: p})
				}
			}
		}
	})
}

// readRequest reads the body to its end: only from then on does net/http
// notice that the caller has hung up.
func readRequest(w http.ResponseWriter, r *http.Request, into *request) error {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRequestBytes))
	if err != nil {
		return err
	}
	return decodeRequest(body, into)
}
