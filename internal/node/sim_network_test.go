package node

import (
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// network is TCP in memory. What is sent over a cut is held up until that heals, as
// retransmission would have it, and neither end is told.
type network struct {
	mu      sync.Mutex
	delay   func(from, to *port) time.Duration // one way
	ports   map[string]*port                   // by address
	pipes   map[*pipe]bool
	changed chan struct{}
}

// port is a computer's place on the network. Its fields are guarded by that.
type port struct {
	net        *network
	addr, site string
	island     int  // only those on the same one reach each other
	unplugged  bool // it knows that it has no network
	firewalled bool // it dials out, and nobody can dial it
	listener   *listener
}

func newNetwork() *network {
	return &network{ports: map[string]*port{}, pipes: map[*pipe]bool{}, changed: make(chan struct{})}
}

// change alters the network, and has everything that waits on it look again.
func (n *network) change(alter func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	alter()
	close(n.changed)
	n.changed = make(chan struct{})
	for p := range n.pipes {
		p.ring()
	}
}

func (p *port) reaches(to *port) bool {
	return p.island == to.island && !p.unplugged && !to.unplugged
}

// sever ends a port's connections without a word. The other end is reset when it
// next sends.
func (p *port) sever() {
	p.net.change(func() {
		for pipe := range p.net.pipes {
			pipe.severed = pipe.severed || pipe.from == p || pipe.to == p
		}
	})
}

func (p *port) dial(ctx context.Context, addr string) (net.Conn, error) {
	for {
		conn, changed, err := p.knock(addr)
		if conn != nil || err != nil {
			return conn, err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// knock returns neither a connection nor an error if nothing answers.
func (p *port) knock(addr string) (_ net.Conn, changed <-chan struct{}, err error) {
	n := p.net
	n.mu.Lock()
	defer n.mu.Unlock()
	switch to := n.ports[addr]; {
	case p.unplugged:
		return nil, nil, syscall.ENETUNREACH
	case to == nil || to.firewalled || !p.reaches(to):
		return nil, n.changed, nil
	case to.listener == nil || len(to.listener.backlog) == cap(to.listener.backlog):
		return nil, nil, syscall.ECONNREFUSED
	default:
		out, in := n.newPipe(p, to), n.newPipe(to, p)
		out.lastDue = time.Now().Add(3 * n.delay(p, to)) // the handshake
		to.listener.backlog <- &conn{in: out, out: in, local: address(addr), remote: address(p.addr)}
		return &conn{in: in, out: out, local: address(p.addr), remote: address(addr)}, nil, nil
	}
}

type address string

func (address) Network() string  { return "tcp" }
func (a address) String() string { return string(a) }

type listener struct {
	port    *port
	addr    address
	backlog chan *conn
}

func (p *port) listen() net.Listener {
	l := &listener{port: p, backlog: make(chan *conn, 1024)}
	p.net.change(func() { p.listener, l.addr = l, address(p.addr) })
	return l
}

func (l *listener) Addr() net.Addr { return l.addr }

func (l *listener) Accept() (net.Conn, error) {
	if c, open := <-l.backlog; open {
		return c, nil
	}
	return nil, net.ErrClosed
}

func (l *listener) Close() error {
	l.port.net.change(func() {
		if l.port.listener == l {
			l.port.listener = nil
			close(l.backlog)
		}
	})
	for c := range l.backlog {
		_ = c.Close()
	}
	return nil
}

// pipe is one direction of a connection. It is guarded by the network.
type pipe struct {
	from, to *port
	wake     chan struct{}
	segments []segment
	lastDue  time.Time
	deadline time.Time
	severed  bool
	closed   bool // by the reader
}

// segment ends the stream if it has an error.
type segment struct {
	due  time.Time
	data []byte
	err  error
}

func (n *network) newPipe(from, to *port) *pipe {
	p := &pipe{from: from, to: to, wake: make(chan struct{}, 1)}
	n.pipes[p] = true
	return p
}

func (p *pipe) ring() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

func (p *pipe) send(s segment) {
	if s.due = time.Now().Add(p.from.net.delay(p.from, p.to)); s.due.Before(p.lastDue) {
		s.due = p.lastDue
	}
	if p.lastDue, p.segments = s.due, append(p.segments, s); len(p.segments) == 1 {
		p.ring()
	}
}

// take reads what has arrived or, if nothing has, says when to look again.
func (p *pipe) take(into []byte) (n int, again time.Time, err error) {
	p.from.net.mu.Lock()
	defer p.from.net.mu.Unlock()
	now := time.Now()
	switch {
	case p.closed:
		return 0, again, net.ErrClosed
	case !p.deadline.IsZero() && !now.Before(p.deadline):
		return 0, again, os.ErrDeadlineExceeded
	case len(p.segments) == 0 || !p.from.reaches(p.to):
		return 0, p.deadline, nil
	}
	s := &p.segments[0]
	if now.Before(s.due) {
		if !p.deadline.IsZero() && p.deadline.Before(s.due) {
			return 0, p.deadline, nil
		}
		return 0, s.due, nil
	}
	n, err = copy(into, s.data), s.err
	if s.data = s.data[n:]; len(s.data) == 0 && err == nil {
		p.segments = p.segments[1:]
	}
	return n, again, err
}

type conn struct {
	in, out       *pipe
	local, remote address
}

func (c *conn) Read(into []byte) (int, error) {
	for {
		n, again, err := c.in.take(into)
		if n > 0 || err != nil || len(into) == 0 {
			return n, err
		}
		var due <-chan time.Time
		if !again.IsZero() {
			due = time.After(time.Until(again))
		}
		select {
		case <-c.in.wake:
		case <-due:
		}
	}
}

// Write never waits: the protocols above bound what is under way.
func (c *conn) Write(data []byte) (int, error) {
	c.in.from.net.mu.Lock()
	defer c.in.from.net.mu.Unlock()
	switch {
	case c.in.closed:
		return 0, net.ErrClosed
	case c.out.severed || c.out.closed:
		c.in.send(segment{err: syscall.ECONNRESET})
	default:
		c.out.send(segment{data: bytes.Clone(data)})
	}
	return len(data), nil
}

func (c *conn) Close() error {
	c.in.from.net.mu.Lock()
	defer c.in.from.net.mu.Unlock()
	if !c.in.closed && !c.out.severed {
		c.out.send(segment{err: io.EOF})
	}
	c.in.closed = true
	c.in.ring()
	delete(c.in.from.net.pipes, c.in)
	return nil
}

func (c *conn) SetReadDeadline(t time.Time) error {
	c.in.from.net.mu.Lock()
	defer c.in.from.net.mu.Unlock()
	c.in.deadline = t
	c.in.ring()
	return nil
}

func (c *conn) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }
func (c *conn) SetWriteDeadline(time.Time) error { return nil }
func (c *conn) LocalAddr() net.Addr              { return c.local }
func (c *conn) RemoteAddr() net.Addr             { return c.remote }
