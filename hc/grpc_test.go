package hc

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
)

// liveNode is a host that runs for real, over loopback.
type liveNode struct {
	t           testing.TB
	disk        *disktest.Mem
	credentials *transport.Credentials
	addr        string
	ledger      *ledger
	host        *Host
	ended       chan error // what Run returned
	stop        func()

	storage func() Config // opens its databases, and makes its machine
}

func newLiveNode(t testing.TB) (*liveNode, net.Listener) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	n := &liveNode{t: t, disk: disktest.New(), addr: listener.Addr().String()}
	n.storage = func() Config {
		log, state := openDBs(t, n.disk)
		n.ledger = &ledger{}
		return Config{Log: log, State: state, Machine: func(GroupID) Machine { return n.ledger }, LogBytes: 2 << 20}
	}
	return n, listener
}

func startFounder(t testing.TB) *liveNode {
	n, listener := newLiveNode(t)
	n.found(listener)
	return n
}

func (n *liveNode) found(listener net.Listener) {
	var err error
	n.credentials, err = transport.Found()
	check(n.t, err)
	c := n.storage()
	check(n.t, Found(c.Log, c.State, Node{Name: "n1", Addr: n.addr}, []byte("genesis")))
	closeDBs(c.Log, c.State)
	n.start(listener, nil)
}

func (n *liveNode) invite(edge bool) transport.Token {
	token := n.credentials.NewToken([]string{n.addr}, edge, noon.Add(time.Hour))
	check(n.t, n.host.Invite(n.t.Context(), token.ID(), edge, token.Expires, noon))
	return token
}

func (n *liveNode) enrol(listener net.Listener, token transport.Token, name string) {
	key, err := transport.NewKey()
	check(n.t, err)
	var admission transport.Admission
	n.credentials, admission, err = transport.Join(n.t.Context(), token, key, name, "site", n.addr)
	check(n.t, err)
	n.start(listener, admission.Welcome)
}

// join adds a node through n. An edge tells nobody where it listens.
func (n *liveNode) join(name string, edge bool) *liveNode {
	joiner, listener := newLiveNode(n.t)
	if edge {
		joiner.addr = ""
	}
	joiner.enrol(listener, n.invite(edge), name)
	return joiner
}

func (n *liveNode) start(listener net.Listener, welcome []byte) {
	quiet := slog.New(slog.DiscardHandler)
	mesh := transport.New(transport.Config{
		Credentials: n.credentials, Listener: listener, Addr: n.addr, Log: quiet, Report: func() []byte { return nil },
		Admit: func(ctx context.Context, a transport.Applicant) (transport.Admission, error) {
			node, welcome, err := n.host.Admit(ctx, a.Invitation, a.Key, Node{Name: a.Name, Site: a.Site, Addr: a.Addr}, noon)
			return transport.Admission{Node: node.ID, Edge: node.Edge, Welcome: welcome}, err
		},
	})
	config := n.storage()
	config.Self, config.Network, config.Welcome, config.Logger = n.credentials.Node(), NewNetwork(mesh), welcome, quiet
	n.ended = make(chan error, 1)
	var err error
	n.host, err = Open(config)
	check(n.t, err)

	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	meshCtx, stopMesh := context.WithCancel(context.Background())
	running.Go(func() { _ = mesh.Run(meshCtx) })
	running.Go(func() {
		defer stopMesh()
		n.ended <- n.host.Run(ctx)
	})
	running.Go(func() {
		for more := true; more; {
			changed := n.host.EpochChanged()
			var peers []transport.Peer
			for _, p := range n.host.Epoch().Nodes {
				peers = append(peers, transport.Peer{ID: p.ID, Addr: p.Addr, Edge: p.Edge})
			}
			mesh.SetMembers(peers, 0)
			more = n.host.await(ctx, changed) == nil
		}
	})
	n.stop = sync.OnceFunc(func() {
		cancel()
		running.Wait()
		closeDBs(config.Log, config.State)
	})
	n.t.Cleanup(n.stop)
}

// watch returns a channel that is closed at the ledger's next advance.
func (l *ledger) watch() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.advanced.Next()
}

// commit sends a command again only when told that it may have been lost.
func (n *liveNode) commit(command string) {
	g := n.host.Group(ident.Top)
	var rerouted <-chan struct{}
	for advanced := n.ledger.watch(); !n.ledger.has(n.t, command); advanced = n.ledger.watch() {
		if rerouted == nil || closed(rerouted) {
			rerouted = g.LeaderChanged()
			g.Propose([]byte(command))
		}
		if !n.ledger.has(n.t, command) {
			select {
			case <-advanced:
			case <-rerouted:
			}
		}
	}
}

func (n *liveNode) mustSee(command string) {
	n.t.Helper()
	check(n.t, n.host.Group(ident.Top).Barrier(n.t.Context()))
	if !n.ledger.has(n.t, command) {
		n.t.Fatalf("node %d passed a barrier without %.20q", n.host.self, command)
	}
}

func TestOverLoopback(t *testing.T) {
	ctx := t.Context()
	first := startFounder(t)
	first.commit("alone")
	second := first.join("n2", false)
	nodes := []*liveNode{first, second, second.join("n3", false), first.join("n4", false), first.join("edge", true)}
	third, edge := nodes[2], nodes[4]

	check(t, edge.host.SetAddr(ctx, ""))
	for _, n := range nodes {
		check(t, n.host.Root().Barrier(ctx))
	}
	for slices.ContainsFunc(nodes, func(n *liveNode) bool { return !n.host.Settled() }) {
		edge.mustSee("alone")
	}
	for i, writer := range nodes {
		writer.commit(fmt.Sprint("from ", i))
		for _, reader := range nodes {
			reader.mustSee(fmt.Sprint("from ", i))
		}
	}
	if err := edge.host.Invite(ctx, [32]byte{}, false, noon, noon); !errors.Is(err, errEdge) {
		t.Errorf("an edge invited: %v", err)
	}

	// A voter sleeps through more than the log holds, and wakes up elsewhere.
	third.stop()
	large := strings.Repeat("x", MaxCommandBytes-1)
	for i := range 5 {
		edge.commit(fmt.Sprint(large, i))
	}
	moved, listener := newLiveNode(t)
	third.addr = moved.addr
	third.start(listener, nil)
	check(t, third.host.SetAddr(ctx, third.addr))
	third.mustSee(fmt.Sprint(large, 4))

	first.stop()
	check(t, <-first.ended)
	if err := first.host.Root().Barrier(ctx); !errors.Is(err, ErrStopped) {
		t.Errorf("a barrier on a stopped host: %v", err)
	}
	edge.commit("without the founder")
	for _, n := range nodes[1:] {
		n.mustSee("without the founder")
	}
}

// The edge that is ahead has no address, so its snapshot comes by a callback.
func TestEdgesCatchUpOverLoopback(t *testing.T) {
	core := startFounder(t)
	behind, listener := newLiveNode(t)
	behind.enrol(listener, core.invite(true), "behind")
	ahead := core.join("ahead", true)
	check(t, behind.host.Root().Barrier(t.Context()))
	behind.mustSee("genesis")
	behind.stop()
	large := strings.Repeat("x", MaxCommandBytes-1)
	for i := range 3 { // more than the log holds
		ahead.commit(fmt.Sprint(large, i))
	}
	core.stop()

	moved, listener := newLiveNode(t)
	behind.addr = moved.addr
	behind.start(listener, nil)
	_, err := ahead.host.network.(*meshNetwork).mesh.Connect(t.Context(), behind.addr)
	check(t, err)
	for rounds := time.Tick(tickInterval); !behind.ledger.has(t, fmt.Sprint(large, 2)); <-rounds {
		behind.host.Ahead(ahead.host.self, ident.Top, ahead.host.Group(ident.Top).Progress().Applied)
	}
	if p := behind.host.Group(ident.Top).Progress(); p.Connected {
		t.Errorf("without a core node it has %+v", p)
	}
}

func TestRunHandsOverBeforeItReturns(t *testing.T) {
	first := startFounder(t)
	nodes := []*liveNode{first, first.join("n2", false), first.join("n3", false)}
	ready := func(n *liveNode) bool {
		_, up := first.host.network.Distance(n.host.self)
		settled := n.host.Settled()
		// No voter stands for election before it has applied the last change of voters.
		n.mustSee("genesis")
		check(t, n.host.Root().Barrier(t.Context()))
		return up && settled
	}
	for _, n := range nodes {
		for waiting := true; waiting; {
			waiting = !ready(n)
		}
	}
	first.stop()
	check(t, <-first.ended)
	for _, g := range first.host.groups {
		if g.role == raft.StateLeader {
			t.Errorf("the host stopped as the leader of group %d", g.id)
		}
	}
	nodes[1].commit("without the founder")
}

func TestQueueIsBounded(t *testing.T) {
	n := &meshNetwork{links: map[ident.Node]*link{}}
	message := make([]byte, MaxCommandBytes)
	for range 100 {
		n.Send(2, message)
	}
	if queued := len(n.links[2].queue) * len(message); queued == 0 || queued > queueBytes {
		t.Errorf("%d bytes are queued", queued)
	}
}

func TestDiskFailureStopsTheHost(t *testing.T) {
	n := startFounder(t)
	n.commit("before")
	check(t, n.host.Root().Barrier(t.Context()))
	n.disk.FailAfter(0, syscall.EIO)
	n.host.Group(ident.Top).Propose([]byte("after"))
	if err := <-n.ended; !errors.Is(err, syscall.EIO) || n.ledger.has(t, "after") {
		t.Errorf("Run returned %v", err)
	}
}

func benchmarkClusters(b *testing.B, op func(n *liveNode, i int)) {
	for _, size := range []int{1, 3} {
		b.Run(fmt.Sprint("nodes=", size), func(b *testing.B) {
			first := startFounder(b)
			last := first
			for i := 1; i < size; i++ {
				last = first.join(fmt.Sprint("joiner", i), false)
			}
			for !last.host.Settled() {
				last.mustSee("genesis")
			}
			for i := 0; b.Loop(); i++ {
				op(last, i)
			}
		})
	}
}

func BenchmarkCommit(b *testing.B) {
	benchmarkClusters(b, func(n *liveNode, i int) { n.commit(fmt.Sprint(i)) })
}

func BenchmarkBarrier(b *testing.B) {
	benchmarkClusters(b, func(n *liveNode, _ int) { check(n.t, n.host.Group(ident.Top).Barrier(n.t.Context())) })
}
