package transport

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"time"
)

// introductionTimeout leaves time to give up old connections that are silently dead.
const introductionTimeout = (maxSilentPings+1)*pingTimeout + connectTimeout

var (
	errOtherCluster = errors.New("what answers there is no node of this cluster")
	errItself       = errors.New("that is this node's own address: give the other's")
)

// Connect finds out by its certificate which member listens at an address, and
// returns once that answers calls. From then on, until this node restarts, the
// address is tried whenever the member is dialled.
//
// It is for two nodes that have both moved, and have nobody to learn that from.
func (m *Mesh) Connect(ctx context.Context, addr string) (Peer, error) {
	if _, _, err := net.SplitHostPort(addr); err != nil {
		return Peer{}, fmt.Errorf("%q is no address of the form HOST:PORT", addr)
	}
	ctx, cancel := context.WithTimeout(ctx, introductionTimeout)
	defer cancel()
	peer, err := m.whoIsAt(ctx, addr)
	if err == nil {
		peer.Addr, err = addr, m.introduce(ctx, peer, addr)
	}
	if err != nil {
		return Peer{}, fmt.Errorf("connecting to %q: %w", addr, err)
	}
	return peer, nil
}

func (m *Mesh) whoIsAt(ctx context.Context, addr string) (Peer, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	conn, err := m.config.voice.dial(ctx, m.config.Dial, addr, m.config.Credentials.anyMemberTLS(), forCalls)
	if _, incompatible := errors.AsType[*IncompatibleError](err); incompatible || errors.Is(err, errOtherCluster) {
		return Peer{}, err
	} else if err != nil {
		return Peer{}, fmt.Errorf("%w; check that the other node runs, with a --listen address that this machine can reach", err)
	}
	_ = conn.NetConn().Close() // nothing has been said on it
	return identify(conn.ConnectionState().PeerCertificates[0])
}

// anyMemberTLS accepts a server of this cluster, whatever its id.
func (c *Credentials) anyMemberTLS() *tls.Config {
	config := c.memberTLS()
	// The standard check needs a name. This one is the same without.
	config.InsecureSkipVerify = true
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if _, err := state.PeerCertificates[0].Verify(x509.VerifyOptions{Roots: config.RootCAs, CurrentTime: config.Time()}); err != nil {
			return errOtherCluster
		}
		return nil
	}
	return config
}

func (m *Mesh) introduce(ctx context.Context, peer Peer, addr string) error {
	if peer.ID == m.config.Credentials.Node() {
		return errItself
	}
	if _, err := m.vet(peer.ID); err != nil {
		return err
	}
	if err := m.roll.objects(peer); err != nil {
		return err
	}
	l := m.meet(peer)
	if l == nil {
		return errRevoked
	}
	start := time.Now()
	l.foundAt(addr)
	for {
		_, outcome := l.nextPing()
		if l.answeredSince(start) {
			return nil
		}
		select {
		case <-outcome:
		case <-l.life.Done():
			return errNoRoute(peer.ID)
		case <-ctx.Done():
			return fmt.Errorf("node %d is there, but does not answer this one, which it may take for removed: %w", peer.ID, ctx.Err())
		}
	}
}

func (l *link) foundAt(addr string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.metAddr = addr
	if l.rouse(); !l.answering {
		l.hangUp()
	}
	l.pingSoon()
}

func (l *link) answeredSince(t time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.answering && !l.answeredAt.Before(t)
}
