package transport

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"slices"
	"time"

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
		Certificates:           []tls.Certificate{{Certificate: [][]byte{c.leaves.Load().certificate.Raw, c.authority.Raw}, PrivateKey: c.key}},
		RootCAs:                authority,
		ClientCAs:              authority,
		ClientAuth:             tls.RequireAndVerifyClientCert,
		SessionTicketsDisabled: true,
		// Whether a certificate's date matters is for the roll to say.
		Time: func() time.Time { return validFrom },
	}
}

// dialTLS accepts no server but the node to.
func (c *Credentials) dialTLS(to ident.Node) *tls.Config {
	config := c.memberTLS()
	config.ServerName = host(to)
	return config
}

// listenTLS demands a member's certificate, except of a client that asks to
// join. That one shows only that it owns a key.
func (m *Mesh) listenTLS(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	config := m.config.Credentials.memberTLS()
	config.NextProtos = m.config.voice.offers(forCalls, forCallback)
	if slices.ContainsFunc(hello.SupportedProtos, forJoin.isOf) {
		config.ClientAuth, config.ClientCAs = tls.RequireAnyClientCert, nil
		config.NextProtos = m.config.voice.offers(forJoin)
	}
	return config, nil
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
	config := &tls.Config{MinVersion: tls.VersionTLS13, GetConfigForClient: m.listenTLS}
	return gate{credentials.NewTLS(config), m, config, make(chan struct{}, maxStrangers)}
}

func (g gate) Clone() credentials.TransportCredentials { return g }

// ServerHandshake runs under the server's deadline for new connections. The
// server closes raw after any error but ErrConnDispatched.
func (g gate) ServerHandshake(raw net.Conn) (_ net.Conn, _ credentials.AuthInfo, err error) {
	var c *admitted
	if back, ok := raw.(calledBack); ok {
		c, err = back.admit()
	} else if c, err = g.admit(raw); err == nil && forCallback.isOf(c.ConnectionState().NegotiatedProtocol) {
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
		g.mesh.config.Log.Debug("refused a connection", "from", raw.RemoteAddr(), "cause", err)
		return nil, err
	}
	state := conn.ConnectionState()
	switch {
	case state.NegotiatedProtocol == "":
		return nil, errors.New("the caller named no protocol")
	case state.NegotiatedProtocol == cardProtocol:
		g.mesh.serveCard(conn)
		return nil, errors.New("the connection was for an exchange of cards")
	case len(state.VerifiedChains) == 0:
		g.mesh.serveJoin(conn)
		return nil, errors.New("the connection was for one join")
	}
	caller, err := identify(state.VerifiedChains[0][0])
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
