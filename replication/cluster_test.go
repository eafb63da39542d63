package replication

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	testTimeout    = 10 * time.Second
	testCacheBytes = 4 * mib
	// chatterBytes allows for pings, handshakes, hashes and framing.
	chatterBytes = 96 * kib
)

// cluster is real services, stores and meshes on simulated disks, wires and
// clocks. The test plays consensus: every node reads one forest.
type cluster struct {
	t      *testing.T
	nodes  []*node      // nodes[i] has id i+1
	core   atomic.Int64 // how many of the first nodes are core nodes
	forest *meta.Forest
	logs   sync.Map // ident.Container → *log
	top    *log

	leaving sync.Map // ident.Node → bool
}

// log is a container's part of the consensus that the test plays.
type log struct {
	t          *testing.T
	id         ident.Container
	members    atomic.Pointer[Members]
	asked      atomic.Int64 // calls of Config.Members
	replica    *meta.Replica
	state      *kv.Overlay
	seq, index uint64
	lastIno    meta.Ino
}

func (c *cluster) log(id ident.Container) *log {
	l, _ := c.logs.Load(id)
	return l.(*log)
}

func (c *cluster) newLog(id ident.Container) *log {
	l := &log{t: c.t, id: id, replica: c.forest.Replica(id), state: kv.NewOverlay(nil)}
	l.lastIno, _ = meta.InoRangeIn(id, ident.First)
	l.members.Store(new(Members))
	c.logs.Store(id, l)
	return l
}

func (c *cluster) ids() (ids []ident.Node) {
	for _, n := range c.nodes {
		ids = append(ids, n.id)
	}
	return ids
}

func (c *cluster) roster() Nodes {
	ids, core := c.ids(), c.core.Load()
	nodes := Nodes{Core: ids[:core], Edges: ids[core:]}
	for id := range c.leaving.Range {
		nodes.Leaving = append(nodes.Leaving, id.(ident.Node))
	}
	return nodes
}

func (c *cluster) members(id ident.Container) Members {
	l := c.log(id)
	l.asked.Add(1)
	return *l.members.Load()
}

type node struct {
	*Service
	*Container // ident.Top
	c          *cluster
	id         ident.Node
	port       port
	disk       *disktest.Mem
	// Its limits in bytes per second, from its next start.
	uploadLimit, downloadLimit int64
	configure                  func(*Config) // if set, at each start
	stop                       func()        // nil while it is down
}

// simulate runs a test on voters, followed by other nodes.
func simulate(t *testing.T, voters, others int, test func(t *testing.T, c *cluster, n []*node)) {
	simulateWith(t, voters, others, nil, test)
}

// simulateWith is simulate with other settings for the nodes that do not vote.
func simulateWith(t *testing.T, voters, others int, configure func(*Config), test func(t *testing.T, c *cluster, n []*node)) {
	t.Parallel()
	bubble.Test(t, func(t *testing.T) {
		c := &cluster{t: t, forest: meta.NewForest()}
		c.top = c.newLog(ident.Top)
		c.top.begin(meta.Genesis(ident.First, 0, 0, time.Now()))
		for i := range voters + others {
			c.nodes = append(c.nodes, &node{c: c, id: ident.Node(i + 1), disk: disktest.New()})
		}
		for _, n := range c.nodes[voters:] {
			n.configure = configure
		}
		c.setMembers(voters, voters)
		defer func() {
			for _, n := range c.nodes {
				n.halt()
			}
			time.Sleep(time.Minute) // goleveldb lingers after Close
		}()
		for _, n := range c.nodes {
			n.start()
		}
		settle()
		test(t, c, c.nodes)
	})
}

// settle lets the background work that can finish do so.
func settle() {
	time.Sleep(3 * time.Second)
	synctest.Wait()
}

// setMembers makes the first nodes voters and holders of ident.Top.
func (c *cluster) setMembers(voters, holders int) {
	c.assign(c.top, Members{Voters: c.ids()[:voters], Holders: c.ids()[:holders]})
}

// assign gives a container its members. They, and the nodes before them, are core nodes from then on.
func (c *cluster) assign(l *log, m Members) {
	c.core.Store(max(c.core.Load(), int64(slices.Max(m.Holders))))
	l.members.Store(&m)
	for _, n := range c.nodes {
		if n.stop != nil {
			n.MembersChanged()
		}
	}
}

func openStore(t *testing.T, fs disk.FS) (store *blobstore.Store, closeStore func()) {
	index, err := kv.Open(fs, "index", kv.Options{WriteBufferBytes: 256 * kib})
	must(t, err)
	store, err = blobstore.Open(disk.Sub(fs, "packs"), index, blobstore.Options{CacheBytes: testCacheBytes, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	// A test may have broken the disk, and then these fail.
	return store, func() { _, _ = store.Close(), index.Close() }
}

func (n *node) start() {
	t := n.c.t
	store, closeStore := openStore(t, n.disk)
	var peers []transport.Peer
	ports := map[string]*port{}
	for _, other := range n.c.nodes {
		peers = append(peers, transport.Peer{ID: other.id, Addr: fmt.Sprint(other.id)})
		ports[fmt.Sprint(other.id)] = &other.port
	}
	mesh := transport.New(transport.Config{
		Credentials: credentials[n.id], Listener: n.port.listen(),
		Dial: func(ctx context.Context, addr string) (net.Conn, error) { return n.port.dial(ctx, ports[addr]) },
	})
	mesh.SetMembers(peers, ident.Node(len(peers)))
	config := Config{
		Self: n.id, Store: store, Mesh: mesh, Forest: n.c.forest, Disk: disk.Sub(n.disk, "replication"),
		Nodes: n.c.roster, Members: n.c.members, CacheBytes: testCacheBytes, Timeout: testTimeout,
		UploadBytesPerSecond: n.uploadLimit, DownloadBytesPerSecond: n.downloadLimit,
	}
	if n.configure != nil {
		n.configure(&config)
	}
	s, err := New(config)
	must(t, err)
	for _, id := range n.c.forest.Containers() {
		_, err := s.Attach(id)
		must(t, err)
	}
	n.Container = s.containers[ident.Top]
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	for _, run := range []func(context.Context) error{mesh.Run, s.Run} {
		running.Go(func() {
			if err := run(ctx); err != nil {
				t.Error(err)
			}
		})
	}
	n.Service, n.stop = s, func() {
		cancel()
		running.Wait()
		closeStore()
	}
}

func (n *node) halt() {
	if n.stop != nil {
		n.stop()
		n.stop = nil
	}
}

// restart starts a node again with other settings, and lets its links come up.
func (n *node) restart(configure func(*Config)) {
	n.halt()
	n.configure = configure
	n.start()
	settle()
}

// cutPower stops a node, which keeps only what it had synced.
func (n *node) cutPower() {
	left := n.disk.Crash(nil)
	n.halt()
	n.disk = left
}

// rot flips a bit in the node's copy of some bytes that do not compress.
func (n *node) rot(data []byte) {
	t := n.c.t
	names, err := n.disk.List("packs")
	must(t, err)
	for _, name := range names {
		pack, err := disk.ReadFile(n.disk, "packs/"+name)
		must(t, err)
		if at := bytes.LastIndex(pack, data[:64]); at >= 0 {
			f, err := n.disk.Open("packs/" + name)
			must(t, err)
			_, err = f.WriteAt([]byte{^pack[at]}, int64(at))
			must(t, errors.Join(err, f.Close()))
			return
		}
	}
	t.Fatalf("node %d has no such bytes", n.id)
}

// traffic returns how many bytes reach the node during a function.
func (n *node) traffic(during func()) int64 {
	before := n.port.receivedBytes.Load()
	during()
	return n.port.receivedBytes.Load() - before
}

type snapshot struct{ kv.Reader }

func (snapshot) Release() {}

func (l *log) begin(genesis []byte) {
	cmd, err := meta.DecodeCommand(genesis)
	must(l.t, err)
	l.apply(cmd)
}

func (l *log) apply(cmd meta.Command) {
	l.change(func(next *kv.Overlay) error {
		_, err := meta.Apply(next, l.index, cmd)
		return err
	})
}

func (l *log) change(change func(next *kv.Overlay) error) {
	next := kv.NewOverlay(nil)
	l.state.CopyTo(next)
	l.index++
	must(l.t, change(next))
	l.state = next
	l.replica.Advance(snapshot{next})
}

func (l *log) commit(holders []ident.Node, changes ...meta.Change) {
	l.t.Helper()
	cmd := meta.Command{Origin: ident.First, Holders: holders}
	for _, change := range changes {
		l.seq++
		cmd.Ops = append(cmd.Ops, meta.Op{Seq: l.seq, Time: time.Now(), Change: change})
	}
	l.apply(cmd)
	if refused, err := (meta.Tree{Reader: l.state}).Outcomes(ident.First, 0); len(refused) > 0 || err != nil {
		l.t.Fatal(refused, err)
	}
}

func (c *cluster) inode(name string) meta.Located {
	n, err := inodeAt(c.forest, name)
	must(c.t, err)
	return n
}

func (c *cluster) parent(name string) meta.Ino { return c.inode(path.Dir(name)).Ino }

// logOf returns the log that orders changes to a name.
func (c *cluster) logOf(name string) *log { return c.log(c.parent(name).Container()) }

func (c *cluster) create(name string, mode uint32) {
	l := c.logOf(name)
	l.lastIno++
	l.commit(nil, &meta.Create{Dir: c.parent(name), Name: path.Base(name), Ino: l.lastIno, Mode: mode | 0o700})
}

func (c *cluster) mkdir(name string) { c.create(name, meta.TypeDir) }

func (c *cluster) rename(from, to string) {
	c.logOf(from).commit(nil, &meta.Rename{FromDir: c.parent(from), FromName: path.Base(from), ToDir: c.parent(to), ToName: path.Base(to)})
}

func (c *cluster) remove(name string) {
	c.logOf(name).commit(nil, &meta.Remove{Dir: c.parent(name), Name: path.Base(name)})
}

// in returns the node as a container's volume sees it.
func (n *node) in(l *log) *node {
	face, err := n.Attach(l.id)
	must(n.c.t, err)
	return &node{Service: n.Service, Container: face, c: n.c, id: n.id, disk: n.disk}
}

// put stores each piece as one blob, and returns the recipe of them all.
func (n *node) put(pieces ...[]byte) chunk.Recipe {
	t := n.c.t
	draft := chunk.NewDraft(n, chunk.Recipe{})
	for _, piece := range pieces {
		blob, err := n.Put(t.Context(), piece)
		must(t, err)
		must(t, draft.Paste(t.Context(), chunk.Extent{Blob: blob, Length: int64(len(piece))}, draft.Size()))
	}
	r, err := draft.Recipe(t.Context())
	must(t, err)
	return r
}

func (n *node) secure(r chunk.Recipe) ([]ident.Node, error) {
	ctx, cancel := context.WithTimeout(n.c.t.Context(), testTimeout)
	defer cancel()
	needs := []Need{{Recipe: r}}
	receipt, err := n.Secure(ctx, needs, nil)
	if err == nil {
		n.Sent(ctx, needs)
	}
	return receipt.Holders, err
}

// write secures and commits a file's next version.
func (n *node) write(name string, pieces ...[]byte) chunk.Recipe {
	n.c.t.Helper()
	r := n.in(n.c.logOf(name)).put(pieces...)
	n.publish(name, r)
	return r
}

func (n *node) publish(name string, r chunk.Recipe) {
	c, l := n.c, n.c.logOf(name)
	c.t.Helper()
	if c.inode(name).Ino == 0 {
		c.create(name, meta.TypeRegular)
	}
	holders, err := n.in(l).secure(r)
	must(c.t, err)
	l.commit(holders, &meta.Write{Ino: c.inode(name).Ino, Recipe: r, Replaces: true})
}

func (n *node) wantRead(pieces ...[]byte) {
	t := n.c.t
	t.Helper()
	for i, piece := range pieces {
		got, err := n.Get(t.Context(), chunk.Sum(piece))
		if err != nil || !bytes.Equal(got, piece) {
			t.Fatalf("node %d read %d wrong bytes for piece %d, with error %v", n.id, len(got), i, err)
		}
	}
}

// wantStored checks that a store has good copies, for just those reasons.
func wantStored(t *testing.T, store *blobstore.Store, why blobstore.Reason, pieces ...[]byte) {
	t.Helper()
	for i, piece := range pieces {
		got, err := store.Get(chunk.Sum(piece))
		if err != nil || !bytes.Equal(got, piece) {
			t.Fatalf("piece %d is not stored: %v", i, err)
		}
		if info, _, err := store.Stat(chunk.Sum(piece)); err != nil || info.Why != why {
			t.Fatalf("piece %d is kept for reasons %03b, want %03b (error %v)", i, info.Why, why, err)
		}
	}
}

func (n *node) want(why blobstore.Reason, pieces ...[]byte) {
	n.c.t.Helper()
	wantStored(n.c.t, n.store, why, pieces...)
}

// wantDurable checks what a power loss would leave now.
func (n *node) wantDurable(why blobstore.Reason, pieces ...[]byte) {
	n.c.t.Helper()
	store, closeStore := openStore(n.c.t, n.disk.Crash(nil))
	defer closeStore()
	wantStored(n.c.t, store, why, pieces...)
}

func (n *node) wantAbsent(pieces ...[]byte) {
	n.c.t.Helper()
	for i, piece := range pieces {
		if found, err := n.has(chunk.Sum(piece)); found || err != nil {
			n.c.t.Fatalf("node %d has piece %d (error %v)", n.id, i, err)
		}
	}
}

// noise returns pieces that do not compress.
func noise(seed string, count, bytesEach int) (pieces [][]byte) {
	all := make([]byte, count*bytesEach)
	_, _ = rand.NewChaCha8(chunk.Sum([]byte(seed))).Read(all)
	return slices.Collect(slices.Chunk(all, bytesEach))
}

// mixed returns a few large pieces, and enough small ones for a recipe's tree.
func mixed(seed string) [][]byte {
	return append(noise(seed, 2, chunk.MinBytes), noise(seed+" small", 40, 2*kib)...)
}

func size(pieces [][]byte) (bytes int64) {
	for _, piece := range pieces {
		bytes += int64(len(piece))
	}
	return bytes
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

// wantTraffic checks that some bytes travelled, once, and little else.
func wantTraffic(t *testing.T, got, want int64) {
	t.Helper()
	if got < want || got > want+want/50+chatterBytes {
		t.Fatalf("%d bytes travelled, want about %d", got, want)
	}
}
