package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"time"

	"google.golang.org/grpc/connectivity"
)

var errNoAddress = errors.New("the node has no address, and has not called this one")

// Dial opens a connection. Nil means TCP.
type Dial func(ctx context.Context, addr string) (net.Conn, error)

func (d Dial) open(ctx context.Context, addr string) (net.Conn, error) {
	if d == nil {
		return new(net.Dialer).DialContext(ctx, "tcp", addr)
	}
	return d(ctx, addr)
}

// secure opens a connection and shakes hands on it.
func (d Dial) secure(ctx context.Context, addr string, config *tls.Config) (*tls.Conn, error) {
	raw, err := d.open(ctx, addr)
	if err != nil {
		return nil, err
	}
	conn := tls.Client(raw, config)
	if err := conn.HandshakeContext(ctx); err != nil {
		_ = raw.Close() // the handshake's error says more
		return nil, err
	}
	return conn, nil
}

type dialled struct {
	conn *tls.Conn
	err  error
}

// reach dials the peer at each address that it may have. The channel gets the
// first connection to prove it, or else why there is none, unless ctx ends first.
func (l *link) reach(ctx context.Context, why purpose) <-chan dialled {
	config := l.mesh.config.Credentials.dialTLS(l.to)
	l.mu.Lock()
	addrs := slices.DeleteFunc(slices.Compact([]string{l.addr, l.metAddr}), func(addr string) bool { return addr == "" })
	l.mu.Unlock()
	attempts, outcome := make(chan dialled, len(addrs)), make(chan dialled)
	for _, addr := range addrs {
		go func() {
			conn, err := l.mesh.config.voice.dial(ctx, l.mesh.config.Dial, addr, config, why)
			if incompatible, ok := errors.AsType[*IncompatibleError](err); ok {
				l.cannotTalk(incompatible)
			}
			attempts <- dialled{conn, err}
		}()
	}
	tell := func(d dialled) bool {
		select {
		case outcome <- d:
			return true
		case <-ctx.Done():
			return false
		}
	}
	go func() {
		var failure error
		told := false
		for range addrs {
			switch d := <-attempts; {
			case d.err != nil:
				failure = errors.Join(failure, d.err)
			case !told && tell(d):
				told = true
			default:
				_ = d.conn.NetConn().Close() // nothing has been said on it
			}
		}
		if !told {
			tell(dialled{err: cmp.Or(failure, errNoAddress)})
		}
	}()
	return outcome
}

// dial returns a connection on which to call the peer: one that this node has
// opened, or one that the peer has opened for it, whichever comes first.
//
// Only a Bulk connection is waited for once dialling has failed. It is asked for
// on the Control connection, while the peer's own pings bring a new one of those.
func (l *link) dial(ctx context.Context, lane Lane) (_ net.Conn, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer func() {
		if err != nil && lane == Control {
			l.noteFault(err)
		}
	}()
	offers, headStart := l.expectOffer()
	var impatient <-chan time.Time
	if lane == Bulk {
		impatient = time.After(headStart)
	}
	direct := l.reach(ctx, forCalls)
	var failure error
	var pinged <-chan struct{}
	for asked := false; ; {
		select {
		case c := <-offers:
			return l.take(c, lane, true), nil
		case d := <-direct:
			if d.err == nil {
				return l.enter(d.conn, lane)
			}
			failure = d.err
		case <-impatient:
		case <-pinged:
		case <-ctx.Done():
			return nil, cmp.Or(failure, ctx.Err())
		}
		var answering bool
		switch answering, pinged = l.nextPing(); {
		case failure != nil && (lane == Control || !answering):
			return nil, failure
		case answering && !asked:
			asked = true
			defer l.ask()() //nolint:gocritic // it runs once
		}
	}
}

// enter puts a connection that this node has opened on the roll.
func (l *link) enter(conn *tls.Conn, lane Lane) (net.Conn, error) {
	peer, err := identify(conn.ConnectionState().PeerCertificates[0])
	c := l.mesh.newAdmitted(conn, peer)
	if err == nil {
		err = l.mesh.roll.enter(c)
	}
	if err != nil {
		c.cut()
		return nil, err
	}
	return l.take(c, lane, false), nil
}

// take readies a connection for calls.
func (l *link) take(c *admitted, lane Lane, offered bool) net.Conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	c.awaitsVerdict, l.reversed = true, offered
	if lane == Control {
		c.onClose = l.lostConnection
		// A client that has been failing goes on doing so until the server has spoken.
		if l.control != nil && l.control.GetState() == connectivity.TransientFailure {
			l.dialled = true
			l.pingSoon()
		}
	}
	return c
}
