package rpc

import (
	"errors"
	"fmt"
	"io"
	"net"
	"testing"
)

// queue is a listener with some connections waiting.
type queue struct {
	net.Listener
	waiting []net.Conn
}

func (q *queue) Accept() (conn net.Conn, _ error) {
	if len(q.waiting) == 0 {
		return nil, net.ErrClosed
	}
	conn, q.waiting = q.waiting[0], q.waiting[1:]
	return conn, nil
}

func TestAConnectionPastTheLimitIsClosed(t *testing.T) {
	q := new(queue)
	l := limitedListener{Listener: q}
	connect := func() (client, server net.Conn) {
		client, server = net.Pipe()
		q.waiting = append(q.waiting, server)
		server, _ = l.Accept()
		return client, server
	}
	var last net.Conn
	for i := range 4096 {
		if _, last = connect(); last == nil {
			t.Fatalf("connection %d was refused", i)
		}
	}
	_, _ = last.Close(), last.Close()
	if _, server := connect(); server == nil {
		t.Fatal("one that has ended still counts")
	}
	if client, server := connect(); server != nil {
		t.Fatal("one too many was accepted")
	} else if _, err := client.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("its client got %v", err)
	}
}

func TestOnlyTheLatestUploadsAreRemembered(t *testing.T) {
	var u uploads
	for i := range 1024 + 1 {
		u.add(&attempt{target: target{path: fmt.Sprint(i)}})
	}
	if len(u.to(target{path: "0"})) != 0 || len(u.to(target{path: "1"})) != 1 {
		t.Errorf("%d are remembered", len(u.attempts))
	}
}
