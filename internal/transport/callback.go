package transport

import (
	"context"
	"crypto/tls"
	"time"

	"google.golang.org/grpc/connectivity"
)

// A node that cannot dial a peer says in its greetings how many connections it
// wants. The peer then calls back: it dials, and after the usual handshake the
// two change roles, so that the one that has dialled serves.
const (
	maxCallbacks = 1 + maxBulkConnections // to or from one peer, under way at once

	// dialHeadStart is how long a dial may be silent before a callback is asked for.
	dialHeadStart = time.Second
	// offerTimeout is how long a callback is kept for which there is no use.
	offerTimeout = time.Second
)

// callbacks is a link's part in that, guarded by its lock.
type callbacks struct {
	wanted   uint32         // dials that wait for one
	offers   chan *admitted // where they wait
	offered  int            // those that wait for a dial
	reversed bool           // the latest connection was one
	calling  uint32         // those that this node is making
}

// expectOffer returns where callbacks arrive, and how long to go without asking for one.
func (l *link) expectOffer() (<-chan *admitted, time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.reversed {
		return l.offers, 0
	}
	return l.offers, dialHeadStart + 2*l.rtt
}

// ask wants a callback, until the function that it returns is called.
func (l *link) ask() (done func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.wanted++
	l.pingSoon()
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.wanted--
	}
}

// callBack opens the connections that the peer wants, if this node can reach it.
// The caller holds l.mu.
func (l *link) callBack(wanted uint32) {
	for ; l.answering && l.life.Err() == nil && l.calling < min(wanted, maxCallbacks); l.calling++ {
		l.chores.Go(func() {
			l.callBackOnce() // the peer asks again if this fails
			l.mu.Lock()
			defer l.mu.Unlock()
			l.calling--
		})
	}
}

func (l *link) callBackOnce() {
	ctx, cancel := context.WithTimeout(l.life, connectTimeout)
	defer cancel()
	var d dialled
	select {
	case d = <-l.reach(ctx, forCallback):
	case <-ctx.Done():
	}
	if d.conn == nil {
		return
	}
	select {
	case l.mesh.hatch.conns <- calledBack{d.conn, l}:
	case <-ctx.Done():
		_ = d.conn.NetConn().Close() // nothing has been said on it
	}
}

// calledBack is a connection on its way to the server of the node that has opened it.
type calledBack struct {
	*tls.Conn
	link *link
}

// admit makes the checks that any other caller has to pass.
func (c calledBack) admit() (*admitted, error) {
	caller, err := identify(c.ConnectionState().PeerCertificates[0])
	if err != nil {
		return nil, err
	}
	accepted, err := c.link.mesh.accept(c.Conn, caller)
	if err == nil {
		accepted.onClose = c.link.lostConnection // a ping finds out if another is wanted
	}
	return accepted, err
}

// offer hands a peer's callback to a dial, or closes it.
func (m *Mesh) offer(c *admitted) {
	// The deadline is the server's, for the handshake.
	if l := m.find(c.peer.ID); l == nil || c.SetDeadline(time.Time{}) != nil || !l.offer(c) {
		c.cut()
		_ = c.Close() // it has just been cut
	}
}

func (l *link) offer(c *admitted) (taken bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.offered == maxCallbacks {
		return false
	}
	if !l.answering {
		l.makeWay()
	}
	offers := l.offers
	l.offered++
	l.mu.Unlock()
	select {
	case offers <- c:
		taken = true
	case <-time.After(offerTimeout):
	case <-l.life.Done():
	}
	l.mu.Lock()
	l.offered--
	return taken
}

// makeWay has a Control connection dialled at once, in place of one that has
// failed or is silent. The caller holds l.mu.
func (l *link) makeWay() {
	switch {
	case l.silentPings > 0:
		l.giveUp()
	case l.control != nil && l.control.GetState() == connectivity.TransientFailure:
		l.discard(&l.control)
	}
	if l.control == nil {
		l.offers = make(chan *admitted) // the old client may still be dialling
	}
	l.pingSoon()
}
