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
// clocks. The test plays consensus: every node reads one replica.
type cluster struct {
	t       *testing.T
	nodes   []*node // nodes[i] has id i+1
	members atomic.Pointer[Members]
	replica *meta.Replica
	state   *kv.Overlay
	seq     uint64
	lastIno meta.Ino
}

type node struct {
	*Service
	c    *cluster
	id   ident.Node
	port port
	disk *disktest.Mem
	// Its limits in bytes per second, from its next start.
	uploadLimit, downloadLimit int64
	stop                       func() // nil while it is down
}

// simulate runs a test on voters, followed by other nodes.
func simulate(t *testing.T, voters, others int, test func(t *testing.T, c *cluster, n []*node)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{t: t, replica: meta.NewReplica(), state: kv.NewOverlay(nil)}
		c.lastIno, _ = meta.InoRange(ident.First)
		genesis, err := meta.DecodeCommand(meta.Genesis(ident.First, 0, 0, time.Now()))
		must(t, err)
		c.apply(genesis)
		for i := range voters + others {
			c.nodes = append(c.nodes, &node{c: c, id: ident.Node(i + 1), disk: disktest.New()})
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

// setMembers makes the first nodes voters and holders.
func (c *cluster) setMembers(voters, holders int) {
	var ids []ident.Node
	for _, n := range c.nodes {
		ids = append(ids, n.id)
	}
	c.members.Store(&Members{Voters: ids[:voters], Holders: ids[:holders], Others: ids[holders:]})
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
	mesh.SetPeers(peers)
	s, err := New(Config{
		Self: n.id, Store: store, Mesh: mesh, Replica: n.c.replica, Disk: disk.Sub(n.disk, "replication"),
		Members: func() Members { return *n.c.members.Load() }, CacheBytes: testCacheBytes, Timeout: testTimeout,
		UploadBytesPerSecond: n.uploadLimit, DownloadBytesPerSecond: n.downloadLimit,
	})
	must(t, err)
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

func (c *cluster) apply(cmd meta.Command) {
	next := kv.NewOverlay(nil)
	c.state.CopyTo(next)
	_, err := meta.Apply(next, c.seq+1, cmd)
	must(c.t, err)
	c.state = next
	c.replica.Advance(snapshot{next})
}

func (c *cluster) commit(holders []ident.Node, changes ...meta.Change) {
	c.t.Helper()
	cmd := meta.Command{Origin: ident.First, Holders: holders}
	for _, change := range changes {
		c.seq++
		cmd.Ops = append(cmd.Ops, meta.Op{Seq: c.seq, Time: time.Now(), Change: change})
	}
	c.apply(cmd)
	if refused, err := (meta.Tree{Reader: c.state}).Outcomes(ident.First, 0); len(refused) > 0 || err != nil {
		c.t.Fatal(refused, err)
	}
}

func (c *cluster) inode(name string) meta.Inode {
	n, err := inodeAt(meta.Tree{Reader: c.state}, name)
	must(c.t, err)
	return n
}

func (c *cluster) parent(name string) meta.Ino { return c.inode(path.Dir(name)).Ino }

func (c *cluster) create(name string, mode uint32) {
	c.lastIno++
	c.commit(nil, &meta.Create{Dir: c.parent(name), Name: path.Base(name), Ino: c.lastIno, Mode: mode | 0o700})
}

func (c *cluster) mkdir(name string) { c.create(name, meta.TypeDir) }

func (c *cluster) rename(from, to string) {
	c.commit(nil, &meta.Rename{FromDir: c.parent(from), FromName: path.Base(from), ToDir: c.parent(to), ToName: path.Base(to)})
}

func (c *cluster) remove(name string) {
	c.commit(nil, &meta.Remove{Dir: c.parent(name), Name: path.Base(name)})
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
	return n.Secure(ctx, []Need{{Recipe: r}}, nil)
}

// write secures and commits a file's next version.
func (n *node) write(name string, pieces ...[]byte) chunk.Recipe {
	c := n.c
	c.t.Helper()
	if c.inode(name).Ino == 0 {
		c.create(name, meta.TypeRegular)
	}
	r := n.put(pieces...)
	holders, err := n.secure(r)
	must(c.t, err)
	c.commit(holders, &meta.Write{Ino: c.inode(name).Ino, Recipe: r, Replaces: true})
	return r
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
