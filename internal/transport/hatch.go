package transport

import "net"

// hatch is a listener for connections that this node has opened itself, and is
// to serve.
type hatch struct {
	conns  chan net.Conn
	closed chan struct{}
}

func newHatch() hatch { return hatch{make(chan net.Conn), make(chan struct{})} }

func (h hatch) Accept() (net.Conn, error) {
	select {
	case conn := <-h.conns:
		return conn, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

// Close is called once, by the server.
func (h hatch) Close() error {
	close(h.closed)
	return nil
}

func (hatch) Addr() net.Addr { return &net.UnixAddr{Net: "none", Name: "outgoing connections"} }
