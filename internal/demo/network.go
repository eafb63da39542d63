package demo

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"
)

// A direction of a connection holds up to 16 MiB, which is gRPC's window.
const (
	segmentBytes = 16 << 10
	maxSegments  = 1 << 10
)

// link is the way between two machines.
type link struct {
	rtt time.Duration

	mu     sync.Mutex
	mended chan struct{} // nil unless it is cut
}

func (l *link) setCut(cut bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case cut && l.mended == nil:
		l.mended = make(chan struct{})
	case !cut && l.mended != nil:
		close(l.mended)
		l.mended = nil
	}
}

// whenMended returns nil if the link is whole.
func (l *link) whenMended() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.mended
}

// cross returns when it is due and the link is whole. Like a real cut, this one
// tells neither end: what is sent waits, as if TCP were sending it again.
func (l *link) cross(ctx context.Context, due time.Time) error {
	select {
	case <-time.After(time.Until(due)):
	case <-ctx.Done():
	}
	if mended := l.whenMended(); mended != nil {
		select {
		case <-mended:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// carry passes on what from sends, half a round trip later, and then its end.
func (l *link) carry(ctx context.Context, from io.Reader, to io.WriteCloser) {
	type segment struct {
		data []byte // nil at the end
		due  time.Time
	}
	line := make(chan segment, maxSegments)
	go func() {
		defer close(line)
		for buffer := make([]byte, segmentBytes); ; {
			n, err := from.Read(buffer)
			due := time.Now().Add(l.rtt / 2)
			if n > 0 {
				line <- segment{bytes.Clone(buffer[:n]), due}
			}
			if err != nil {
				line <- segment{nil, due}
				return
			}
		}
	}()
	for s := range line {
		// After a failure the line is still emptied, until the other direction closes from.
		if l.cross(ctx, s.due) != nil || s.data == nil {
			_ = to.Close() // it may be closed already
		} else {
			_, _ = to.Write(s.data)
		}
	}
}

// lengthen returns conn as it would be at the far end of the link, until ctx ends.
func (l *link) lengthen(ctx context.Context, conn net.Conn) net.Conn {
	near, far := net.Pipe()
	go l.carry(ctx, far, conn)
	go l.carry(ctx, conn, far)
	return near
}

// network is a wide area on loopback. It needs no privileges, since it delays
// connections inside this process, at the end that dials. So it shows round trips,
// but neither loss nor TCP's slow start.
type network struct {
	life  context.Context
	links map[pair]*link
}

// pair is two machines' places in the list of them, the lower first.
type pair [2]int

func pairOf(a, b int) pair { return pair{min(a, b), max(a, b)} }

func newNetwork(life context.Context) *network {
	n := &network{life, map[pair]*link{}}
	for b, m := range machines {
		for a, millis := range m.rttMillis {
			n.links[pair{a, b}] = &link{rtt: time.Duration(millis) * time.Millisecond}
		}
	}
	return n
}

// dialFrom returns a machine's way to dial. Machines are told apart by their addresses.
func (n *network) dialFrom(from int) func(context.Context, string) (net.Conn, error) {
	return func(ctx context.Context, addr string) (net.Conn, error) {
		at, err := netip.ParseAddrPort(addr)
		if err != nil || !at.Addr().IsLoopback() {
			return nil, fmt.Errorf("the demo stays on loopback, and %q is not an address there", addr)
		}
		way := new(link) // to a node that the user has added
		for to := range machines {
			if to != from && address(to) == at.Addr() {
				way = n.links[pairOf(from, to)]
			}
		}
		if err := way.cross(ctx, time.Now().Add(way.rtt)); err != nil {
			return nil, err
		}
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
		if err != nil {
			return nil, err
		}
		return way.lengthen(n.life, conn), nil
	}
}

func address(machine int) netip.Addr { return netip.AddrFrom4([4]byte{127, 0, 0, byte(11 + machine)}) }
