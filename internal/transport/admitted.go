package transport

import (
	"context"
	"errors"
	"io"
	"net"
	"time"

	"google.golang.org/grpc/credentials"
)

// removalNotice is all that a revoked caller is sent. It follows the handshake,
// so the caller knows who says it, and it cannot begin an HTTP/2 server's first
// frame, which would then be over the protocol's limit.
const removalNotice = 0xff

// admitted is a connection to a member, which the roll ends when it is one no more.
type admitted struct {
	net.Conn
	raw   net.Conn
	mesh  *Mesh
	peer  Peer
	trust *time.Timer // runs while the peer is a member only on its own word
	// awaitsVerdict is set on a dialled connection until its first byte is read.
	awaitsVerdict bool
}

// cut does not wait, as closing the TLS connection could, to say goodbye.
func (c *admitted) cut() { _ = c.raw.Close() }

func (c *admitted) Close() error {
	c.mesh.roll.leave(c)
	if c.trust != nil {
		c.trust.Stop()
	}
	return c.Conn.Close()
}

func (c *admitted) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n == 0 || !c.awaitsVerdict {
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
func (m *Mesh) accept(conn, raw net.Conn, caller Peer) (net.Conn, error) {
	c := &admitted{Conn: conn, raw: raw, mesh: m, peer: caller}
	onTrust, err := m.vet(caller.ID)
	if err == nil {
		err = m.roll.enter(c)
	}
	if errors.Is(err, errRevoked) {
		m.notify(conn)
	}
	if err != nil {
		m.config.Log.Debug("refused a connection", "from", raw.RemoteAddr(), "error", err)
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

// dialler shakes hands for a gRPC client.
type dialler struct {
	credentials.TransportCredentials
	mesh *Mesh
}

func (d dialler) Clone() credentials.TransportCredentials { return d }

func (d dialler) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, info, err := d.TransportCredentials.ClientHandshake(ctx, authority, raw)
	if err != nil {
		return nil, nil, err
	}
	c := &admitted{Conn: conn, raw: raw, mesh: d.mesh, awaitsVerdict: true}
	if c.peer, err = identify(info.(credentials.TLSInfo).State.PeerCertificates[0]); err == nil {
		err = d.mesh.roll.enter(c)
	}
	if err != nil {
		c.cut()
		return nil, nil, err
	}
	return c, member{c.peer}, nil
}
