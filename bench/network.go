package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A frame is a virtio_net_hdr, which the router passes on unread, and an IP packet.
	frameHeaderBytes = 10
	ipv4HeaderBytes  = 20
	maxFrameBytes    = frameHeaderBytes + 1<<16

	// maxFramesInFlight, towards one site, is more than TCP's windows let through.
	maxFramesInFlight = 1 << 15
)

// network is a set of sites. With a delay it is also the router between them,
// which holds each packet for half a round trip and sets no limit on bandwidth.
type network struct {
	sites            []*site
	lines            []chan frame
	severed          atomic.Pointer[site]
	readers, writers sync.WaitGroup
}

type frame struct {
	data []byte
	due  time.Time
}

// way leads from one site to another.
type way struct {
	delay time.Duration
	line  chan frame
}

// newNetwork makes sites that are rtt apart. If that is 0 they share loopback.
func newNetwork(sites int, rtt time.Duration) (*network, error) {
	if rtt == 0 {
		return newWorld(sites, nil)
	}
	return newWorld(sites, func(int, int) time.Duration { return rtt })
}

// newWorld makes sites with a round trip for each pair, or on loopback without any.
func newWorld(sites int, rtt func(from, to int) time.Duration) (*network, error) {
	n := new(network)
	for range sites {
		n.sites = append(n.sites, newSite())
	}
	if rtt == nil {
		return n, nil
	}
	for i, s := range n.sites {
		if err := s.isolate(netip.AddrFrom4([4]byte{192, 0, 2, byte(i + 1)})); err != nil {
			n.close()
			return nil, fmt.Errorf("--rtt needs root, with CAP_SYS_ADMIN, CAP_NET_ADMIN and TUN devices: %w", err)
		}
	}
	ways := make([]map[netip.Addr]way, sites) // by source and destination
	for from := range ways {
		ways[from] = map[netip.Addr]way{}
	}
	for to, s := range n.sites {
		lines := map[time.Duration]chan frame{}
		for from := range n.sites {
			delay := rtt(from, to) / 2
			if lines[delay] == nil {
				line := make(chan frame, maxFramesInFlight)
				lines[delay], n.lines = line, append(n.lines, line)
				n.writers.Go(func() { deliver(line, s.device) })
			}
			ways[from][s.addr] = way{delay, lines[delay]}
		}
	}
	for from, s := range n.sites {
		n.readers.Go(func() { n.route(s, ways[from]) })
	}
	return n, nil
}

// route puts what a site sends on the line to its destination, until the device is closed.
func (n *network) route(from *site, ways map[netip.Addr]way) {
	buffer := make([]byte, maxFrameBytes)
	for {
		size, err := from.device.Read(buffer)
		if err != nil {
			return
		}
		header := buffer[frameHeaderBytes:]
		if size < frameHeaderBytes+ipv4HeaderBytes || header[0]>>4 != 4 {
			continue
		}
		to := netip.AddrFrom4([4]byte(header[16:20]))
		if s := n.severed.Load(); s != nil && (s == from || s.addr == to) {
			continue
		}
		select {
		case ways[to].line <- frame{bytes.Clone(buffer[:size]), time.Now().Add(ways[to].delay)}:
		default: // no such site, or a full line
		}
	}
}

// cut silently drops all that passes between s and other sites, until heal.
func (n *network) cut(s *site) { n.severed.Store(s) }

func (n *network) heal() { n.severed.Store(nil) }

// deliver needs no sorting: every frame on a line waits equally long.
func deliver(line <-chan frame, device *os.File) {
	for f := range line {
		time.Sleep(time.Until(f.due))
		_, _ = device.Write(f.data) // a failure is a lost packet, which TCP resends
	}
}

func (n *network) close() {
	for _, s := range n.sites {
		s.close()
	}
	n.readers.Wait()
	for _, line := range n.lines {
		close(line)
	}
	n.writers.Wait()
}

// timeStream is how long the last site takes to fetch size bytes from the first
// over one TCP connection with the kernel's defaults. Like a read through a
// node, it finds the connection made and starts with a request.
func (n *network) timeStream(ctx context.Context, size int64) (time.Duration, error) {
	sender, receiver, err := connect(ctx, n.sites[0], n.sites[len(n.sites)-1])
	if err != nil {
		return 0, err
	}
	defer receiver.Close()
	defer context.AfterFunc(ctx, func() { _, _ = sender.Close(), receiver.Close() })()

	sent := make(chan error, 1)
	go func() {
		defer sender.Close()
		block := make([]byte, blockBytes)
		_, err := sender.Read(block[:1])
		for left := size; left > 0 && err == nil; left -= blockBytes {
			_, err = sender.Write(block[:min(left, blockBytes)])
		}
		sent <- err
	}()
	start := time.Now()
	block := make([]byte, blockBytes)
	_, err = receiver.Write(block[:1])
	for left := size; left > 0 && err == nil; left -= blockBytes {
		_, err = io.ReadFull(receiver, block[:min(left, blockBytes)])
	}
	if err != nil {
		return 0, err
	}
	return time.Since(start), <-sent
}

// connect returns the two ends of a new TCP connection.
func connect(ctx context.Context, server, client *site) (accepted, dialed net.Conn, err error) {
	var listener *net.TCPListener
	err = server.do(func() (err error) {
		listener, err = net.ListenTCP("tcp4", &net.TCPAddr{IP: server.addr.AsSlice()})
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	defer listener.Close()
	err = client.do(func() (err error) {
		dialed, err = new(net.Dialer).DialContext(ctx, "tcp4", listener.Addr().String())
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	if accepted, err = listener.Accept(); err != nil {
		return nil, nil, errors.Join(err, dialed.Close())
	}
	return accepted, dialed, nil
}
