package transport

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"slices"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// maxStrangers bounds the connections that have yet to prove anything.
const maxStrangers = 256

// memberTLS is the configuration of both ends of a link between members.
func (c *Credentials) memberTLS() *tls.Config {
	authority := x509.NewCertPool()
	authority.AddCert(c.authority)
	return &tls.Config{
		MinVersion: tls.VersionTLS13,
		// The authority goes along for joiners, who know only its fingerprint.
		Certificates:           []tls.Certificate{{Certificate: [][]byte{c.certificate.Raw, c.authority.Raw}, PrivateKey: c.key}},
		RootCAs:                authority,
		ClientCAs:              authority,
		ClientAuth:             tls.RequireAndVerifyClientCert,
		NextProtos:             []string{"h2"},
		SessionTicketsDisabled: true,
	}
}

// dialTLS accepts no server but the node to.
func (c *Credentials) dialTLS(to ident.Node) *tls.Config {
	config := c.memberTLS()
	config.ServerName = host(to)
	return config
}

// listenTLS demands a member's certificate, except of a client that asks for
// the join protocol. That one shows only that it owns a key.
func (c *Credentials) listenTLS() *tls.Config {
	members, joiners := c.memberTLS(), c.memberTLS()
	members.NextProtos = append(members.NextProtos, callbackProtocol)
	joiners.ClientAuth, joiners.ClientCAs = tls.RequireAnyClientCert, nil
	joiners.NextProtos = []string{joinProtocol}
	members.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if slices.Contains(hello.SupportedProtos, joinProtocol) {
			return joiners, nil
		}
		return nil, nil
	}
	return members
}

// gate shakes hands for the gRPC server. It deals with joiners itself, so
// gRPC never reads a byte from anyone but a member, and no service can forget
// to check.
type gate struct {
	credentials.TransportCredentials
	mesh      *Mesh
	config    *tls.Config
	strangers chan struct{}
}

func newGate(m *Mesh) gate {
	config := m.config.Credentials.listenTLS()
	return gate{credentials.NewTLS(config), m, config, make(chan struct{}, maxStrangers)}
}

func (g gate) Clone() credentials.TransportCredentials { return g }

// ServerHandshake runs under the server's deadline for new connections. The
// server closes raw after any error but ErrConnDispatched.
func (g gate) ServerHandshake(raw net.Conn) (_ net.Conn, _ credentials.AuthInfo, err error) {
	var c *admitted
	if back, ok := raw.(calledBack); ok {
		c, err = back.admit()
	} else if c, err = g.admit(raw); err == nil && c.ConnectionState().NegotiatedProtocol == callbackProtocol {
		g.mesh.offer(c)
		return nil, nil, credentials.ErrConnDispatched
	}
	if err != nil {
		return nil, nil, err
	}
	g.mesh.check(c.peer.ID) // a new connection may mean that the old ones are dead
	return c, member{c.peer}, nil
}

// admit finds out who has dialled this node.
func (g gate) admit(raw net.Conn) (*admitted, error) {
	select {
	case g.strangers <- struct{}{}:
		defer func() { <-g.strangers }()
	default:
		return nil, errors.New("too many handshakes at once")
	}
	conn := tls.Server(raw, g.config)
	if err := conn.HandshakeContext(g.mesh.life); err != nil {
		g.mesh.config.Log.Debug("refused a connection", "from", raw.RemoteAddr(), "error", err)
		return nil, err
	}
	chains := conn.ConnectionState().VerifiedChains
	if len(chains) == 0 {
		g.mesh.serveJoin(conn)
		return nil, errors.New("the connection was for one join")
	}
	caller, err := identify(chains[0][0])
	if err != nil {
		return nil, err
	}
	return g.mesh.accept(conn, caller)
}

// member is the identity that a connection has proved.
type member struct{ Peer }

func (member) AuthType() string { return "tls" }

// Caller returns the node whose call a handler is serving, as its certificate
// names it. Given a client stream's context it returns the callee. Addr is empty.
func Caller(ctx context.Context) Peer {
	if p, ok := peer.FromContext(ctx); ok {
		if m, ok := p.AuthInfo.(member); ok {
			return m.Peer
		}
	}
	return Peer{}
}
