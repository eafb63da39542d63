package transport

import (
	"context"
	"crypto/tls"
	"net"
)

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
