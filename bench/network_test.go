package main

import (
	"fmt"
	"net"
	"testing"
	"time"
)

func needNamespaces(t *testing.T) {
	t.Helper()
	n, err := newNetwork(1, time.Millisecond)
	if err != nil {
		lacking(t, fmt.Sprintf("network namespaces (%v)", err))
	}
	n.close()
}

// A proxy would deliver a MiB one round trip after the request. TCP itself must
// meet the delay, and take several to open its window. A slow machine only adds time.
func TestTheDelayHoldsBackTCPWindows(t *testing.T) {
	needNamespaces(t)
	const rtt = 20 * time.Millisecond
	n, err := newNetwork(2, rtt)
	must(t, err)
	defer n.close()
	taken, err := n.timeStream(t.Context(), blockBytes)
	must(t, err)
	if taken < 3*rtt {
		t.Errorf("a new connection carried 1 MiB in %v, with a round trip of %v", taken, rtt)
	}
}

// Lines keep their order, so what arrives first shows that all before it was dropped.
func TestACutStopsOnlyItsSiteUntilItHeals(t *testing.T) {
	needNamespaces(t)
	n, err := newNetwork(3, time.Millisecond)
	must(t, err)
	defer n.close()
	sockets := make([]*net.UDPConn, len(n.sites))
	for i, s := range n.sites {
		must(t, s.do(func() (err error) {
			sockets[i], err = net.ListenUDP("udp4", &net.UDPAddr{IP: s.addr.AsSlice()})
			return err
		}))
		defer sockets[i].Close()
		must(t, sockets[i].SetDeadline(time.Now().Add(time.Minute)))
	}
	send := func(from, to int, text string) {
		_, err := sockets[from].WriteTo([]byte(text), sockets[to].LocalAddr())
		must(t, err)
	}
	expect := func(at int, want string) {
		t.Helper()
		got := make([]byte, 100)
		size, err := sockets[at].Read(got)
		if must(t, err); string(got[:size]) != want {
			t.Errorf("site %d got %q, want %q", at, got[:size], want)
		}
	}
	n.cut(n.sites[0])
	send(1, 0, "into the cut")
	send(1, 2, "past the cut")
	expect(2, "past the cut")
	n.heal()
	send(1, 0, "healed")
	expect(0, "healed")
}
