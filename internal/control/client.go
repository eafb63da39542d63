package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"syscall"
	"time"
)

// ErrNotRunning reports that nothing answers on a data directory's socket.
var ErrNotRunning = errors.New("no node is running")

// Client calls the node that runs on a data directory. It takes paths as the
// shell sees them.
type Client struct {
	dir  string
	http http.Client
}

// NewClient returns a client for the node on dir. Each call connects afresh.
func NewClient(dir string) *Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return atSocket(dir, func(address string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", address)
		})
	}
	return &Client{dir, http.Client{Transport: versionedTransport{&http.Transport{DialContext: dial, DisableKeepAlives: true}}}}
}

// Status describes the cluster.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return post[Status](ctx, c, "status", request{}, nil)
}

// Invite makes a token that lets one node join within ttl.
func (c *Client) Invite(ctx context.Context, edge bool, ttl time.Duration) (Invitation, error) {
	return post[Invitation](ctx, c, "invite", request{Edge: edge, TTL: ttl}, nil)
}

// Sync returns when all the work that the node has accepted is committed.
func (c *Client) Sync(ctx context.Context, progress func(Progress)) error {
	_, err := post[none](ctx, c, "sync", request{}, progress)
	return err
}

// Connect finds the member of the cluster that listens at an address.
func (c *Client) Connect(ctx context.Context, addr string) (Member, error) {
	return post[Member](ctx, c, "connect", request{Addr: addr}, nil)
}

// Locate says where the content at or under path is.
func (c *Client) Locate(ctx context.Context, path string) (Placement, error) {
	return postPath[Placement](ctx, c, "locate", path, nil)
}

// Pin keeps the content at or under path local, and returns once it is.
func (c *Client) Pin(ctx context.Context, path string, progress func(Progress)) error {
	_, err := postPath[none](ctx, c, "pin", path, progress)
	return err
}

// Unpin undoes Pin.
func (c *Client) Unpin(ctx context.Context, path string) error {
	_, err := postPath[none](ctx, c, "unpin", path, nil)
	return err
}

// Evict drops the cached content at or under path.
func (c *Client) Evict(ctx context.Context, path string) (Eviction, error) {
	return postPath[Eviction](ctx, c, "evict", path, nil)
}

// Conflicts lists the open conflicts by path, up to MaxConflicts of them.
func (c *Client) Conflicts(ctx context.Context) ([]Conflict, error) {
	return post[[]Conflict](ctx, c, "conflicts", request{}, nil)
}

// Resolve ends the conflicts that path is a side of. A symbolic link at its end
// is not followed, since it may be that side.
func (c *Client) Resolve(ctx context.Context, path string, keep Side) error {
	return c.postName(ctx, "resolve", path, request{Keep: keep})
}

func postPath[Result any](ctx context.Context, c *Client, name, path string, progress func(Progress)) (Result, error) {
	inside, err := c.resolve(ctx, path)
	if err != nil {
		var zero Result
		return zero, err
	}
	return post[Result](ctx, c, name, request{Path: Path(inside)}, progress)
}

func post[Result any](ctx context.Context, c *Client, name string, req request, progress func(Progress)) (Result, error) {
	var zero Result
	body, err := json.Marshal(req)
	if err != nil {
		return zero, err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://node"+routePrefix+name, bytes.NewReader(body))
	if err != nil {
		return zero, err
	}
	answer, err := c.http.Do(r)
	if err != nil {
		return zero, c.explain(ctx, err)
	}
	defer answer.Body.Close()
	if answer.StatusCode != http.StatusOK {
		return zero, fmt.Errorf("the node does not know the call %q (%s): use the fluidctl that came with its fluidfs", name, answer.Status)
	}
	for frames := json.NewDecoder(answer.Body); ; {
		var f frame[Result]
		switch err := frames.Decode(&f); {
		case err != nil:
			return zero, c.explain(ctx, err)
		case f.Error != "":
			return zero, errors.New(f.Error)
		case f.Result != nil:
			return *f.Result, nil
		case f.Progress != nil && progress != nil:
			progress(*f.Progress)
		}
	}
}

// explain says why a call got no answer.
func (c *Client) explain(ctx context.Context, err error) error {
	if incompatible, ok := errors.AsType[*IncompatibleError](err); ok {
		return incompatible
	}
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.ENOTDIR):
		return fmt.Errorf("%w on the data directory %q: start one with fluidfs mount, or name its directory with --data", ErrNotRunning, c.dir)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("the data directory %q is another user's: run fluidctl as the user who runs the node", c.dir)
	}
	return fmt.Errorf("the node on %q stopped before it had answered: see its log (%w)", c.dir, err)
}
