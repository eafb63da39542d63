package transport

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health/grpc_health_v1"
)

var onlyA = []Peer{{ID: 1, Addr: "a"}}

// hang starts a call that is never answered, and returns a channel that its end closes.
func hang(t *testing.T, conn grpc.ClientConnInterface) <-chan struct{} {
	stream, err := grpc_health_v1.NewHealthClient(conn).Watch(t.Context(), new(grpc_health_v1.HealthCheckRequest))
	must(t, err)
	ended := make(chan struct{})
	go func() {
		_, _ = stream.Recv()
		close(ended)
	}()
	return ended
}

func wantEnded(t *testing.T, call <-chan struct{}, want bool) {
	t.Helper()
	ended := false
	select {
	case <-call:
		ended = true
	case <-time.After(4 * testRTT):
	}
	if ended != want {
		t.Fatalf("the call has ended: %t", ended)
	}
}

func TestRevocationEndsCallsBothWays(t *testing.T) {
	simulate(t, func(t *testing.T, w *network) {
		a, b := w.pair()
		out, in := hang(t, a.Conn(2, Bulk)), hang(t, b.Conn(1, Bulk))
		a.SetMembers(onlyA, 1) // from before b joined
		wantEnded(t, in, false)
		a.SetMembers(onlyA, 2)
		wantEnded(t, out, true)
		wantEnded(t, in, true)

		a.SetMembers([]Peer{{ID: 1, Addr: "a"}, {ID: 2, Addr: "b"}}, 2) // old news
		time.Sleep(2 * time.Second)
		wantText(t, call(t, a.Conn(2, Control)), "no route")
		if a.Link(2).Up || a.removed.Load() || !b.removed.Load() {
			t.Fatalf("the link is %+v; a is removed: %t; b: %t", a.Link(2), a.removed.Load(), b.removed.Load())
		}
	})
}

func TestANodeThatWasDownLearnsOfItsRemoval(t *testing.T) {
	founder := found(t)
	a, b := start(t, Config{Credentials: founder}), start(t, Config{Credentials: enrol(t, founder, 2, false)})
	a.SetMembers([]Peer{{ID: 1}}, 2)
	b.SetMembers([]Peer{{ID: 1, Addr: a.addr}, {ID: 2}}, 2)
	<-b.life.Done()
	if b.stop(); !b.removed.Load() {
		t.Fatal("it stopped for another reason")
	}
}

func TestANodeReadsItsOwnRemoval(t *testing.T) {
	simulate(t, func(t *testing.T, w *network) {
		_, b := w.pair()
		b.SetMembers(onlyA, 2)
		time.Sleep(time.Second)
		if !b.removed.Load() {
			t.Fatal("it runs on")
		}
	})
}

func TestAnEdgeRefusesButCannotStopANode(t *testing.T) {
	simulate(t, func(t *testing.T, w *network) {
		edge := w.start(enrol(t, w.first, 3, true), "edge")
		edge.SetMembers([]Peer{{ID: 3}}, 3)
		b := w.start(w.second, "b", Peer{ID: 3, Addr: "edge", Edge: true})
		wantText(t, call(t, b.Conn(3, Control)), "was removed")
		time.Sleep(time.Second)
		if b.removed.Load() || len(edge.callers) > 0 {
			t.Fatalf("b is removed: %t, after %d calls", b.removed.Load(), len(edge.callers))
		}
	})
}

func TestAnIDIsBoundToItsKey(t *testing.T) {
	simulate(t, func(t *testing.T, w *network) {
		a, b := w.pair()
		peers := []Peer{{ID: 1, Addr: "a"}, {ID: 2, Addr: "b", Key: w.second.Key()}}
		a.SetMembers(peers, 2)
		must(t, call(t, b.Conn(1, Control)))
		must(t, call(t, a.Conn(2, Control)))
		b.stop()
		other := w.start(enrol(t, w.first, 2, false), "b", peers[0])
		time.Sleep(2 * time.Second)
		wantText(t, call(t, a.Conn(2, Control)), errWrongKey.Error())
		if err := call(t, other.Conn(1, Control)); err == nil || a.Link(2).Up {
			t.Fatalf("another key passed for node 2's, and the link is %+v", a.Link(2))
		}
	})
}

func TestANewcomerIsCheckedWithTheCluster(t *testing.T) {
	simulate(t, func(t *testing.T, w *network) {
		var a *node
		var cutOff atomic.Bool
		w.refresh = func(ctx context.Context) error {
			if cutOff.Load() {
				<-ctx.Done()
				return ctx.Err()
			}
			a.SetMembers([]Peer{{ID: 1, Addr: "a"}, {ID: 2, Addr: "b"}}, 2)
			return nil
		}
		a = w.start(w.first, "a")
		a.SetMembers(onlyA, 1)
		w.refresh = nil
		joiner := w.start(w.second, "b", onlyA...)
		must(t, call(t, joiner.Conn(1, Control)))

		unknown := w.start(enrol(t, w.first, 3, false), "c", onlyA...)
		if err := call(t, unknown.Conn(1, Control)); err == nil || a.Link(3).Up {
			t.Fatal("a node that the cluster never admitted was served")
		}
		cutOff.Store(true)
		time.Sleep(4 * refreshTimeout)
		trusted := hang(t, unknown.Conn(1, Control))
		wantEnded(t, trusted, false)
		cutOff.Store(false)
		time.Sleep(trustFor)
		wantEnded(t, trusted, true)
		if err := call(t, unknown.Conn(1, Control)); err == nil || unknown.removed.Load() {
			t.Fatalf("got error %v; it is removed: %t", err, unknown.removed.Load())
		}
	})
}
