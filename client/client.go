// Package client reads and writes a FluidFS cluster's files without mounting it.
//
// A [Client] talks to one node at a time, and turns to the next when that one
// fails. Every write has a request id, so it takes effect once however often it
// is sent; uploads, reads and watches resume where they were cut off.
//
// A [Client.Session] reads under an [SLA], which ranks the consistency and the
// latency that the program would like. Each read goes to whichever node
// promises the most.
//
// Paths start with "/", at the top of the cluster's tree, and must lie within
// the token's prefix. Symbolic links are never followed.
//
// Errors about a path are [*io/fs.PathError]. Test them with [errors.Is] for this
// package's errors; for ErrNotExist, ErrExist, ErrPermission and ErrInvalid of
// [io/fs]; and for ENOTDIR, EISDIR, ENOTEMPTY and EXDEV of [syscall].
//
// It is offered to other programs, unlike the packages that implement a node.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	"github.com/fluidfs/fluidfs/api"
)

// DefaultPatience is the Patience of a Config that has none.
const DefaultPatience = 30 * time.Second

const (
	// A node that has been quiet for pingAfter is pinged. One that does not
	// answer that, or a new connection, within silence is taken for dead.
	pingAfter = 10 * time.Second
	silence   = 5 * time.Second

	// Windows of a fixed size spare both ends the ping with which gRPC would follow each reply.
	streamWindowBytes     = 8 << 20
	connectionWindowBytes = 16 << 20
)

// Config says how to reach a cluster.
type Config struct {
	// Token is the word that "fluidctl token create" printed.
	Token string
	// Addrs are nodes as HOST:PORT, the preferred one first. By default they are
	// those that the token names.
	Addrs []string
	// Patience is how long a call goes on trying the nodes while none of them
	// gets it any further. Use a context for a deadline.
	Patience time.Duration
	// Dial, if set, connects to a node in place of TCP, as through a tunnel. The
	// client adds TLS.
	Dial func(ctx context.Context, addr string) (net.Conn, error)
}

// Client is a connection to a cluster. It is safe for concurrent use.
type Client struct {
	cluster *cluster
	session *session // nil outside a session
}

// cluster is what a client shares with its sessions.
type cluster struct {
	nodes    []*node
	current  atomic.Int32 // the node that a call tries first
	patience time.Duration
	monitor  *monitor

	life context.Context // ends with Close
	end  context.CancelFunc
}

type node struct {
	api.FilesClient
	io.Closer
	addr string
}

// New returns a client. It connects when it is first used, so it does not need
// the cluster to be in reach.
func New(config Config) (*Client, error) {
	token, err := api.ParseToken(config.Token)
	if err != nil {
		return nil, err
	}
	if len(config.Addrs) == 0 {
		config.Addrs = token.Addrs
	}
	switch {
	case len(config.Addrs) == 0:
		return nil, errors.New("the token names no node: give the address of one that runs with --api")
	case config.Patience < 0:
		return nil, errors.New("the patience is negative: give zero for the default")
	}
	var dialer grpc.DialOption = grpc.EmptyDialOption{}
	if config.Dial != nil {
		dialer = grpc.WithContextDialer(config.Dial)
	}
	var nodes []*node
	for _, addr := range config.Addrs {
		n, err := dial(addr, token, dialer)
		if err != nil {
			return nil, errors.Join(err, hangUp(nodes))
		}
		nodes = append(nodes, n)
	}
	return newClient(nodes, config.Patience), nil
}

func newClient(nodes []*node, patience time.Duration) *Client {
	c := &cluster{nodes: nodes, patience: cmp.Or(patience, DefaultPatience), monitor: newMonitor(nodes)}
	c.life, c.end = context.WithCancel(context.Background())
	return &Client{cluster: c}
}

func dial(addr string, token api.Token, dialer grpc.DialOption) (*node, error) {
	if _, port, err := net.SplitHostPort(addr); err != nil || port == "" {
		return nil, fmt.Errorf("%q is not the address of a node: write HOST:PORT", addr)
	}
	conn, err := grpc.NewClient("passthrough:///"+addr, dialer,
		grpc.WithTransportCredentials(credentials.NewTLS(token.TLS())),
		grpc.WithPerRPCCredentials(bearer{"authorization": "Bearer " + token.Text()}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingAfter, Timeout: silence}),
		grpc.WithStaticStreamWindowSize(streamWindowBytes),
		grpc.WithStaticConnWindowSize(connectionWindowBytes),
		grpc.WithConnectParams(grpc.ConnectParams{
			MinConnectTimeout: silence,
			Backoff:           backoff.Config{BaseDelay: shortestPause, MaxDelay: longestPause, Multiplier: 2, Jitter: 0.2},
		}))
	if err != nil {
		return nil, err
	}
	return &node{api.NewFilesClient(conn), conn, addr}, nil
}

// Close ends the connections, which a client and its sessions share, and with
// them every call that is under way.
func (c *Client) Close() error {
	if c.cluster.life.Err() != nil {
		return nil
	}
	c.cluster.end()
	return hangUp(c.cluster.nodes)
}

func hangUp(nodes []*node) (err error) {
	for _, n := range nodes {
		err = errors.Join(err, n.Close())
	}
	return err
}

// Session returns a client whose reads are made under an SLA, and whose writes
// wait for their commit. What it reads and writes is what [Causal],
// [ReadMyWrites] and [Monotonic] refer to. A session is cheap and needs no closing.
func (c *Client) Session(agreement SLA) (*Client, error) {
	s := agreement.internal()
	if err := s.Check(); err != nil {
		return nil, err
	}
	return &Client{c.cluster, newSession(s)}, nil
}

type bearer map[string]string

func (b bearer) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return b, nil
}

func (bearer) RequireTransportSecurity() bool { return true }
