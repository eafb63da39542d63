package rpc

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/api"
)

// DefaultCallsPerSecond is a suggestion for Config.CallsPerSecond.
const DefaultCallsPerSecond = 50_000

const (
	maxConnections = 4096
	maxHeaderBytes = 16 << 10

	// A client queues what is past this, so it is above all that one token may have.
	maxStreamsPerConnection = 1024

	streamWindowBytes     = 2 << 20
	connectionWindowBytes = 16 << 20

	handshakeTimeout  = 20 * time.Second
	keepaliveInterval = time.Minute
	minPingInterval   = 5 * time.Second
	maxIdle           = 15 * time.Minute
)

// class is calls that cost about the same. Each has limits of its own, so that
// long ones never crowd out short ones.
type class int

const (
	short     class = iota
	upload          // it holds buffers, or hashes a lot
	watch           // it lasts, and costs next to nothing
	anonymous       // health and reflection
	classes
)

// atOnce is how many calls may be under way.
var atOnce = [classes]struct {
	name              string
	perToken, perNode int32
}{
	short:     {"calls", 256, 1024},
	upload:    {"uploads", 32, 128},
	watch:     {"watches", 256, 4096},
	anonymous: {name: "calls without a token", perNode: 256},
}

func classOf(method string) class {
	switch "/" + api.Files_ServiceDesc.ServiceName + "/" + method {
	case api.Files_Upload_FullMethodName, api.Files_Missing_FullMethodName:
		return upload
	case api.Files_Watch_FullMethodName:
		return watch
	}
	return short
}

// load counts the calls that are under way.
type load [classes]gauge

type gauge struct{ atomic.Int32 }

func (g *gauge) enter(limit int32) bool {
	for {
		if n := g.Load(); n >= limit {
			return false
		} else if g.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

func (g *gauge) leave() { g.Add(-1) }

// limitedListener hangs up on connections past the limit, so that their clients
// turn to another node at once.
type limitedListener struct {
	net.Listener
	open gauge
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.open.enter(maxConnections) {
			return countedConn{conn, sync.OnceFunc(l.open.leave)}, nil
		}
		_ = conn.Close()
	}
}

type countedConn struct {
	net.Conn
	leave func()
}

func (c countedConn) Close() error {
	c.leave()
	return c.Conn.Close()
}
