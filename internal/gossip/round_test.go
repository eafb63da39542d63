package gossip

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const top = ident.Top

func simulate(t *testing.T, test func(t *testing.T)) {
	t.Parallel()
	bubble.Test(t, test)
}

func roundsOnly() Settings {
	s := DefaultSettings()
	s.Push = false
	return s
}

func (c call) messages(t *testing.T) (request, reply message) {
	request, err := decode(c.request)
	check(t, err)
	reply, err = decode(c.reply)
	check(t, err)
	return request, reply
}

func (m message) ops() (n int) {
	for _, p := range m.pages {
		n += len(p.ops)
	}
	return n
}

func TestOneRoundMovesEverythingBothWays(t *testing.T) {
	simulate(t, func(t *testing.T) {
		settings := roundsOnly()
		settings.Interval = time.Hour
		w := newWorld(t, edges("a", "b"), settings, 1)
		a, b := w.nodes[0], w.nodes[1]
		w.open(top, a, b)
		w.open(2, a, b)
		w.start()
		long := strings.Repeat("x", 200)
		for i := range 300 {
			a.create(top, fmt.Sprint(long, i))
			b.create(2, fmt.Sprint(long, i))
		}
		a.write(2, "from a", 1000)
		b.write(top, "from b", 1000)
		time.Sleep(time.Second)

		var calls []call
		w.with(func() { w.watch = func(c call) { calls = append(calls, c) } })
		reward, err := a.round(b.ID)
		check(t, err)
		for _, id := range []ident.Container{top, 2} {
			w.await(time.Second, id, long+"299", a, b)
		}
		w.await(time.Second, 2, "from a.done", b)
		w.await(time.Second, top, "from b.done", a)
		if reward < 0.79 || reward > 0.81 {
			t.Errorf("the reward is %v, want 0.8", reward)
		}
		ops := 0
		for _, c := range calls {
			request, reply := c.messages(t)
			ops += request.ops() + reply.ops()
			if size := max(len(c.request), len(c.reply)); !c.bulk && size > smallRoomBytes {
				t.Errorf("%d bytes went among the small messages", size)
			}
		}
		if ops != 606 || !calls[len(calls)-1].bulk {
			t.Errorf("%d calls carried %d ops, want each of 606 once, the last in bulk", len(calls), ops)
		}
		if status := a.pools.Get(top).Status(); status.Unshared > 0 {
			t.Errorf("the caller does not know that its ops have left: %+v", status)
		}
	})
}

func TestAgreementIsOneSmallMessageEachWay(t *testing.T) {
	simulate(t, func(t *testing.T) {
		w := newWorld(t, edges("a", "b"), DefaultSettings(), 1)
		a, b := w.nodes[0], w.nodes[1]
		w.open(top, a, b)
		// They follow different containers, and hold the blobs of different ones.
		for id := ident.Container(2); id < 200; id++ {
			for i, n := range w.nodes {
				if int(id)%3 != i {
					n.follow(id).digest = uint64(id) * (uint64(id) >> i & 1)
				}
			}
		}
		w.start()
		for i := range 100 {
			a.create(top, fmt.Sprint(i))
		}
		time.Sleep(30 * time.Second)

		calls := w.record(time.Minute)
		if len(calls) < 10 || len(calls) > 14 {
			t.Errorf("%d calls in an idle minute, want one from each every 10 s", len(calls))
		}
		for _, c := range calls {
			if request, _ := c.messages(t); !request.opens || len(c.request) > 48 || len(c.reply) > 48 {
				t.Fatalf("a request of %d bytes had a reply of %d", len(c.request), len(c.reply))
			}
		}
		if unshared := a.pools.Get(top).Status().Unshared; unshared != 0 {
			t.Errorf("%d ops are not known to have left", unshared)
		}

		// A container that only one had is noticed when the other takes it up.
		w.open(300, a)
		a.create(300, "late")
		time.Sleep(30 * time.Second)
		w.open(300, b)
		w.await(15*time.Second, 300, "late", b)
	})
}

func TestWhoIsBehindIsToldToCatchUp(t *testing.T) {
	simulate(t, func(t *testing.T) {
		w := newWorld(t, edges("a", "b"), DefaultSettings(), 1)
		a, b := w.nodes[0], w.nodes[1]
		for id := top; id <= 2*maxPages; id++ {
			a.follow(id)
			b.follow(id)
			b.stand(id, 7, true)
		}
		a.stand(hc.RootGroup, 3, false)
		b.stand(hc.RootGroup, 2, true)
		w.start()
		time.Sleep(time.Second)

		seven := hc.Position{Index: 7}
		w.with(func() {
			for id := top; id <= 2*maxPages; id++ {
				if !slices.Contains(a.hints, hint{b.ID, id, seven}) {
					t.Errorf("no hint for container %d", id)
				}
			}
			if want := []hint{{a.ID, hc.RootGroup, hc.Position{Index: 3}}}; !slices.Equal(slices.Compact(b.hints), want) {
				t.Errorf("the other was told %v, want %v", b.hints, want)
			}
			w.cut = func(_, _ ident.Node) bool { return true }
		})
		parted := time.Now()
		if st := a.Status().Containers[top]; st.Heard != seven || !st.UpToDate.IsZero() {
			t.Errorf("while behind: %+v", st)
		}
		time.Sleep(time.Hour)
		a.stand(top, 7, false)
		if st := a.Status().Containers[top]; st.UpToDate.IsZero() || st.UpToDate.After(parted) {
			t.Errorf("having caught up with what it heard before %v: %+v", parted, st)
		}
		if st := b.Status().Containers[top]; !st.UpToDate.Equal(time.Now()) {
			t.Errorf("with a leader in reach: %+v", st)
		}
	})
}

func TestCoreNodesCompareBlobsAndOtherwiseRest(t *testing.T) {
	simulate(t, func(t *testing.T) {
		w := newWorld(t, []Member{{ID: 1, Core: true}, {ID: 2, Core: true}, {ID: 3, Core: true}}, DefaultSettings(), 1)
		for i, n := range w.nodes {
			n.follow(top).digest = []uint64{5, 6, 0}[i]
		}
		w.start()
		if calls := w.record(5*time.Minute + time.Second); len(calls) > 3*10*2 {
			t.Errorf("%d calls in 5 minutes", len(calls))
		}
		w.with(func() {
			for _, n := range w.nodes[:2] {
				for _, peer := range w.nodes {
					if got, called := n.blobs[top].reconciled[peer.ID]; peer != n && (!called || got != peer.blobs[top].digest) {
						t.Errorf("node %d has digest %d for node %d (called: %v)", n.ID, got, peer.ID, called)
					}
				}
			}
		})
	})
}

func TestPeersThatAreDownAreSkippedAndMetOnReturn(t *testing.T) {
	simulate(t, func(t *testing.T) {
		w := newWorld(t, edges("a", "a", "b"), DefaultSettings(), 1)
		w.cut = func(a, b ident.Node) bool { return a == 3 || b == 3 }
		w.open(top, w.nodes...)
		w.start()
		w.nodes[2].create(top, "offline")
		time.Sleep(time.Minute)
		if peers := w.nodes[0].Status().Peers; len(peers) != 1 || peers[0].ID != 2 || peers[0].Failures > 0 || peers[0].LastSuccess.IsZero() {
			t.Errorf("status: %+v", peers)
		}
		w.with(func() { w.cut = func(_, _ ident.Node) bool { return false } })
		w.await(2*time.Second, top, "offline", w.nodes...)
	})
}

func TestASlowPeerStopsNoOtherRound(t *testing.T) {
	simulate(t, func(t *testing.T) {
		w := newWorld(t, edges("a", "b", "c"), roundsOnly(), 1)
		w.rtt = func(a, b Member) time.Duration {
			if a.ID == 3 || b.ID == 3 {
				return time.Hour
			}
			return time.Millisecond
		}
		w.open(top, w.nodes...)
		w.start()
		time.Sleep(time.Second)
		w.nodes[0].create(top, "f")
		w.await(time.Second, top, "f", w.nodes[1])
		time.Sleep(callTimeout)
		if slow := w.nodes[0].Status().Peers[1]; slow.Failures != 1 || slow.LastError == nil {
			t.Errorf("status: %+v", slow)
		}
	})
}

func TestNodesConvergeAfterRandomPartitions(t *testing.T) {
	for seed := range uint64(len(strategies)) {
		bubble.Test(t, func(t *testing.T) {
			random, settings := rand.New(rand.NewPCG(seed, 0)), DefaultSettings()
			settings.Strategy, settings.Push = strategies[seed], seed%2 == 0
			w := newWorld(t, append(edges("a", "a", "b", "b"), Member{ID: 5, Site: "c", Core: true}), settings, seed)
			w.open(top, w.nodes...)
			w.start()
			const files = 16
			for i := range files {
				links := random.Uint64()
				w.with(func() { w.cut = func(a, b ident.Node) bool { return links>>(min(a, b)*8+max(a, b))&1 == 0 } })
				w.nodes[random.IntN(4)].write(top, fmt.Sprint(i), 1<<random.IntN(21))
				time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
			}
			w.with(func() { w.cut = func(_, _ ident.Node) bool { return false } })
			for i := range files {
				w.await(time.Minute, top, fmt.Sprint(i, ".done"), w.nodes...)
			}
		})
	}
}

func TestAHubSendsAwayCallersBeyondItsShare(t *testing.T) {
	simulate(t, func(t *testing.T) {
		w := running(t, edges("a", "a"), DefaultSettings())
		earnings := func() uint32 {
			data, err := w.nodes[0].answer(2, (&message{opens: true, roomBytes: smallRoomBytes}).encode())
			check(t, err)
			reply, err := decode(data)
			check(t, err)
			return reply.earnings
		}
		for i := range 2 * hubRoundsPerSecond {
			if got := earnings(); got > 0 != (i < hubRoundsPerSecond) {
				t.Fatalf("caller %d is told of earnings of %d", i, got)
			}
		}
		if time.Sleep(time.Second); earnings() == 0 {
			t.Error("it still sends callers away a second later")
		}
	})
}

func TestBadMessagesAreRefused(t *testing.T) {
	simulate(t, func(t *testing.T) {
		w := running(t, edges("a", "a"), DefaultSettings())
		w.nodes[0].write(top, "f", 10)
		sound := w.record(time.Second)[0].request
		for n := range sound {
			if _, err := w.nodes[1].answer(1, sound[:n]); !errors.Is(err, codec.ErrMalformed) {
				t.Fatalf("the first %d bytes: %v", n, err)
			}
		}
		sound[0] = format + 1
		if _, err := w.nodes[1].answer(1, sound); err == nil || !strings.Contains(err.Error(), "upgrade") {
			t.Errorf("a newer format: %v", err)
		}
	})
}

func TestAnIdleEdgeSoonHearsOfCommitsThroughAnother(t *testing.T) {
	simulate(t, func(t *testing.T) {
		w := newWorld(t, edges("a", "a"), DefaultSettings(), 1)
		far, near := w.nodes[0], w.nodes[1]
		far.follow(top)
		near.follow(top)
		near.stand(hc.RootGroup, 0, true)
		near.stand(top, 1, true)
		w.start()
		for index := uint64(2); index < 8; index++ {
			time.Sleep(time.Minute + time.Second)
			near.stand(top, index, true)
			time.Sleep(lookInterval + 100*time.Millisecond)
			if heard := far.Status().Containers[top].Heard; heard.Index != index {
				t.Fatalf("it has heard of %v, and not of %d", heard, index)
			}
			far.stand(top, index, false)
		}
	})
}
