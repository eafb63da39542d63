package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/credentials"
)

// removalNotice is all that a revoked caller is sent. It follows the handshake,
// so the caller knows who says it, and it cannot begin an HTTP/2 server's first
// frame, which would then be over the protocol's limit.
const removalNotice = 0xff

// admitted is a connection to a member, which the roll ends when it is one no more.
type admitted struct {
	*tls.Conn
	mesh  *Mesh
	peer  Peer
	trust *time.Timer // runs while the peer is a member only on its own word
	// awaitsVerdict is set at the calling end until its first byte is read.
	awaitsVerdict bool
	onClose       func()       // may be nil
	heardAt       atomic.Int64 // when it last brought anything, as a time since mesh.born
}

func (m *Mesh) newAdmitted(conn *tls.Conn, peer Peer) *admitted {
	c := &admitted{Conn: conn, mesh: m, peer: peer}
	c.noteHeard()
	return c
}

func (c *admitted) noteHeard() { c.heardAt.Store(int64(time.Since(c.mesh.born))) }

func (c *admitted) silence() time.Duration {
	return time.Since(c.mesh.born) - time.Duration(c.heardAt.Load())
}

func (c *admitted) expired() bool {
	return c.mesh.config.voice.now().After(c.ConnectionState().PeerCertificates[0].NotAfter)
}

// cut does not wait, as closing the TLS connection could, to say goodbye.
func (c *admitted) cut() { _ = c.NetConn().Close() }

func (c *admitted) Close() error {
	c.mesh.roll.leave(c)
	if c.trust != nil {
		c.trust.Stop()
	}
	if c.onClose != nil {
		c.onClose()
	}
	return c.Conn.Close()
}

func (c *admitted) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n == 0 {
		return n, err
	}
	if c.noteHeard(); !c.awaitsVerdict {
		return n, err
	}
	if c.awaitsVerdict = false; p[0] != removalNotice {
		return n, err
	}
	// Those who have no say in the membership cannot stop this node.
	if c.mesh.roll.listsAsCore(c.peer) {
		c.mesh.end(ErrRemoved)
	}
	return 0, ErrRemoved
}

// accept lets in a caller that has shown a certificate of the cluster.
func (m *Mesh) accept(conn *tls.Conn, caller Peer) (*admitted, error) {
	c := m.newAdmitted(conn, caller)
	onTrust, err := m.vet(caller.ID)
	if err == nil {
		err = m.roll.enter(c)
	}
	if errors.Is(err, errRevoked) {
		m.notify(conn)
	}
	if err != nil {
		m.config.Log.Debug("refused a connection", "from", conn.RemoteAddr(), "cause", err)
		return nil, err
	}
	if onTrust {
		c.trust = time.AfterFunc(trustFor, func() {
			if m.roll.unheardOf(caller.ID) {
				c.cut()
			}
		})
	}
	return c, nil
}

// notify tells a caller that it was removed, and waits for it to hang up: closing
// on what it has sent would reset the connection, and might lose the notice.
func (m *Mesh) notify(conn net.Conn) {
	defer context.AfterFunc(m.life, func() { _ = conn.SetDeadline(time.Now()) })()
	if _, err := conn.Write([]byte{removalNotice}); err == nil {
		_, _ = io.CopyN(io.Discard, conn, maxApplicationBytes)
	}
}

// secured stands for the handshake that link.dial has made already.
type secured struct {
	credentials.TransportCredentials
}

func (s secured) Clone() credentials.TransportCredentials { return s }

func (secured) ClientHandshake(_ context.Context, _ string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	c, ok := conn.(*admitted)
	if !ok {
		return nil, nil, errors.New("the connection has proved nothing")
	}
	return c, member{c.peer}, nil
}
