package web

import (
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/meter"
	"github.com/fluidfs/fluidfs/internal/rpc/rpctest"
	"github.com/fluidfs/fluidfs/replication"
)

var quiet = slog.New(slog.DiscardHandler)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fakeNode leaves pinning to the test. A call that it lacks panics.
type fakeNode struct {
	Node
	status   control.Status
	notReady error
	resolved int // calls
	pin      func(context.Context, func(control.Progress)) error
}

func (f *fakeNode) Status() (control.Status, error) { return f.status, nil }
func (f *fakeNode) Ready() error                    { return f.notReady }
func (f *fakeNode) HonoursToken(text string) bool   { return text == "token" }

func (f *fakeNode) Pin(ctx context.Context, _ string, progress func(control.Progress)) error {
	return f.pin(ctx, progress)
}

func (f *fakeNode) Resolve(context.Context, string, control.Side) error {
	f.resolved++
	return nil
}

func (f *fakeNode) Presences(_ context.Context, paths []string) ([]replication.Presence, error) {
	return make([]replication.Presence, len(paths)), nil
}

// pipes is a listener whose connections work in simulated time.
type pipes struct {
	conns  chan net.Conn
	closed chan struct{}
	close  sync.Once
}

func (p *pipes) Addr() net.Addr { return &net.TCPAddr{} }

func (p *pipes) Close() error {
	p.close.Do(func() { close(p.closed) })
	return nil
}

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *pipes) dial(context.Context, string, string) (net.Conn, error) {
	near, far := net.Pipe()
	select {
	case p.conns <- far:
		return near, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

// console is a server, and a browser that has opened its link.
type console struct {
	*Server
	t      *testing.T
	node   *fakeNode
	tree   *rpctest.Tree
	meter  *meter.Meter
	wires  *pipes
	client http.Client
	key    string
}

func simulate(t *testing.T, test func(c *console)) {
	bubble.Test(t, func(t *testing.T) {
		c := &console{Server: &Server{origin: "http://127.0.0.1:7490"}, t: t, node: new(fakeNode), tree: rpctest.NewTree(), meter: meter.New()}
		c.wires = &pipes{conns: make(chan net.Conn), closed: make(chan struct{})}
		c.client.Transport = &http.Transport{DialContext: c.wires.dial}
		c.serve(c.wires, quiet)
		defer time.Sleep(time.Second) // net/http lingers over a connection that it has cut short
		defer c.client.CloseIdleConnections()
		defer c.Close()
		c.Attach(Backend{Node: c.node, Tree: c.tree, Meter: c.meter, WithMount: func(s control.Status) control.Status { return s }})
		c.key = c.Link().Key
		test(c)
	})
}

// headers are those in which a request differs from a page's own.
type headers map[string]string

func (c *console) request(method, target string, body io.Reader, h headers) *http.Request {
	r, err := http.NewRequestWithContext(c.t.Context(), method, c.origin+target, body)
	must(c.t, err)
	r.Header.Set("Authorization", "Bearer "+c.key)
	for name, value := range h {
		r.Header.Set(name, value)
	}
	r.Host = h["Host"]
	return r
}

type reply struct {
	*http.Response
	body string
}

func (c *console) do(method, target, body string, h headers) reply {
	c.t.Helper()
	response, err := c.client.Do(c.request(method, target, strings.NewReader(body), h))
	must(c.t, err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	must(c.t, err)
	return reply{response, string(data)}
}

func (c *console) get(target string, h headers) reply { return c.do(http.MethodGet, target, "", h) }

func (c *console) post(name, body string) reply {
	return c.do(http.MethodPost, "/api/"+name, body, nil)
}

func (c *console) want(r reply, status int, text string) {
	c.t.Helper()
	if r.StatusCode != status || !strings.Contains(r.body, text) {
		c.t.Errorf("%s %.100s: got %d %.300q, want %d with %q", r.Request.Method, r.Request.URL, r.StatusCode, r.body, status, text)
	}
}

func encode[T any](t *testing.T, value T) string {
	data, err := json.Marshal(value)
	must(t, err)
	return string(data)
}

func ask[Result, Request any](c *console, name string, request Request) Result {
	c.t.Helper()
	r := c.post(name, encode(c.t, request))
	var last frame[Result]
	if must(c.t, json.Unmarshal([]byte(r.body), &last)); last.Result == nil {
		c.t.Fatalf("%s: %d %s", name, r.StatusCode, r.body)
	}
	return *last.Result
}

func (c *console) uploadTo(to target) string { return "upload?to=" + url.QueryEscape(encode(c.t, to)) }

func (c *console) plant(path, content string) {
	c.t.Helper()
	_, err := c.tree.Write(c.t.Context(), bypath.Write{Verb: bypath.Put, Path: path, Data: []byte(content)})
	must(c.t, err)
}
