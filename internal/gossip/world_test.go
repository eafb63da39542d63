package gossip

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/meta"
)

// world is a cluster in simulated time. Gossip, pools and meta are the product's;
// the network, the logs and the blobs stand in for theirs.
type world struct {
	t       *testing.T
	members []Member
	nodes   []*node
	rtt     func(a, b Member) time.Duration
	logs    map[ident.Container]*log

	mu      sync.Mutex
	cut     func(a, b ident.Node) bool // whether the link between two nodes is down
	watch   func(call)
	content map[meta.OpID]int64
}

// call is a request that has had its reply.
type call struct {
	from, to       ident.Node
	request, reply []byte
	bulk           bool
}

// log is a container's committed state. It moves only when a test commits.
type log struct {
	state frozen
	index uint64
}

// frozen is a state that nobody changes any more.
type frozen struct{ *kv.Overlay }

func (frozen) Release() {}

type node struct {
	Member
	*Service
	w      *world
	db     *kv.DB
	pools  *pool.Set
	view   sync.RWMutex
	server server

	// These are guarded by world.mu.
	progress  map[ident.Container]hc.Progress
	blobs     map[ident.Container]*fakeBlobs
	hints     []hint
	diskError error

	changed func() // guarded by view
}

type hint struct {
	from      ident.Node
	container ident.Container
	applied   hc.Position
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openDB(t *testing.T) *kv.DB {
	db, err := kv.Open(disktest.New(), "state", kv.Options{WriteBufferBytes: 64 << 10})
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	return db
}

// edges returns eventual edges, numbered from 1, one at each of the sites given.
func edges(sites ...string) (members []Member) {
	for i, site := range sites {
		members = append(members, Member{ID: ident.Node(i + 1), Site: site, Eventual: true})
	}
	return members
}

// newWorld makes nodes that follow no container and do not gossip yet.
func newWorld(t *testing.T, members []Member, settings Settings, seed uint64) *world {
	t.Cleanup(func() { time.Sleep(2 * time.Second) }) // a closed database keeps a goroutine for a second
	w := &world{
		t: t, members: members, logs: map[ident.Container]*log{}, content: map[meta.OpID]int64{},
		rtt: func(Member, Member) time.Duration { return 20 * time.Millisecond },
		cut: func(_, _ ident.Node) bool { return false }, watch: func(call) {},
	}
	for _, m := range members {
		n := &node{
			Member: m, w: w, db: openDB(t), changed: func() {},
			progress: map[ident.Container]hc.Progress{hc.RootGroup: {}}, blobs: map[ident.Container]*fakeBlobs{},
		}
		var err error
		n.pools, err = pool.NewSet(pool.Options{Self: m.ID, Name: fmt.Sprint("node", m.ID), DB: n.db, Room: n.room})
		check(t, err)
		n.Service, err = New(Config{
			Self: m.ID, Network: link{n}, Members: func() []Member { return members }, Logs: n, Pools: n.pools,
			Blobs: n.blobsOf, Settings: settings, Seed: seed<<16 | uint64(m.ID),
		})
		check(t, err)
		w.nodes = append(w.nodes, n)
	}
	return w
}

// running returns a world whose nodes all follow the top container, and gossip.
func running(t *testing.T, members []Member, settings Settings) *world {
	w := newWorld(t, members, settings, 1)
	w.open(ident.Top, w.nodes...)
	w.start()
	return w
}

// background runs work until the test ends, and before what was opened earlier is closed.
func background(t *testing.T, work ...func(context.Context)) {
	var tasks sync.WaitGroup
	for _, f := range work {
		tasks.Go(func() { f(t.Context()) })
	}
	t.Cleanup(tasks.Wait)
}

func (w *world) start() {
	var runs []func(context.Context)
	for _, n := range w.nodes {
		runs = append(runs, n.Run)
	}
	background(w.t, runs...)
	synctest.Wait()
}

// with changes something that world.mu guards.
func (w *world) with(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

// open has nodes follow a container, with a pool.
func (w *world) open(id ident.Container, nodes ...*node) {
	if w.logs[id] == nil {
		w.logs[id] = &log{state: frozen{kv.NewOverlay(nil)}}
		charter := meta.Charter{Container: id, Mode: 0o755}
		if id != ident.Top {
			charter.Dir, charter.Name = meta.TopOf(ident.Top), fmt.Sprint(id)
		}
		genesis, err := meta.DecodeCommand(charter.Genesis(time.Now()))
		check(w.t, err)
		w.commit(id, genesis)
	}
	for _, n := range nodes {
		blobs := n.follow(id)
		p, err := n.pools.Open(pool.Config{Container: id, Blobs: blobs, Clock: new(meta.Clock), View: &n.view, Changed: func() { n.changed() }})
		check(w.t, err)
		n.advance(id, p)
		w.t.Cleanup(func() { check(w.t, p.Close()) })
		background(w.t, func(ctx context.Context) {
			if err := p.Run(ctx, noQuorum{}); !errors.Is(err, context.Canceled) {
				w.t.Error(err)
			}
		})
	}
}

// commit applies commands to a log. No node sees them before it advances.
func (w *world) commit(id ident.Container, commands ...meta.Command) {
	l, next := w.logs[id], kv.NewOverlay(nil)
	l.state.CopyTo(next)
	for _, cmd := range commands {
		l.index++
		_, err := meta.Apply(next, l.index, cmd)
		check(w.t, err)
	}
	l.state = frozen{next}
}

func (n *node) advance(id ident.Container, p *pool.Pool) {
	l := n.w.logs[id]
	check(n.w.t, p.Advance(l.state, l.index, true))
	n.stand(id, l.index, false)
}

// follow has the node follow a container, without a pool.
func (n *node) follow(id ident.Container) *fakeBlobs {
	blobs := &fakeBlobs{w: n.w}
	n.w.with(func() { n.blobs[id] = blobs })
	n.stand(id, 1, false)
	return blobs
}

func (n *node) stand(id ident.Container, index uint64, connected bool) {
	at := hc.Position{Index: index}
	n.w.with(func() {
		n.progress[id] = hc.Progress{Group: id, Applied: at, Committed: at, Known: at, Connected: connected}
	})
}

func (n *node) room() (err error) {
	n.w.with(func() { err = n.diskError })
	return err
}

func (n *node) blobsOf(id ident.Container) (blobs Blobs) {
	n.w.with(func() { blobs = n.blobs[id] })
	return blobs
}

func (n *node) Progress() (all []hc.Progress) {
	n.w.with(func() { all = slices.Collect(maps.Values(n.progress)) })
	return all
}

func (n *node) Ahead(peer ident.Node, id hc.GroupID, applied hc.Position) {
	n.w.with(func() { n.hints = append(n.hints, hint{peer, id, applied}) })
}

// create makes an empty file at the top of a container.
func (n *node) create(id ident.Container, name string) meta.Op {
	op, err := n.pools.Get(id).Issue(&meta.Create{Dir: meta.TopOf(id), Name: name, Mode: syscall.S_IFREG | 0o644}, pool.Content{})
	check(n.w.t, err)
	return op
}

// write makes a file with so many bytes of content, and then an empty one, name+".done".
func (n *node) write(id ident.Container, name string, bytes int64) {
	op := n.create(id, name)
	n.w.with(func() { n.w.content[meta.OpID{Origin: n.ID, Seq: op.Seq + 1}] = bytes })
	_, err := n.pools.Get(id).Issue(&meta.Write{Ino: op.Change.(*meta.Create).Ino, Replaces: true}, pool.Content{Bytes: bytes})
	check(n.w.t, err)
	n.create(id, name+".done")
}

func (n *node) sees(id ident.Container, name string) bool {
	view := n.pools.Get(id).View()
	n.view.RLock()
	defer n.view.RUnlock()
	return shows(view, id, name)
}

func shows(view kv.Reader, id ident.Container, name string) bool {
	_, err := meta.Tree{Reader: view}.Lookup(meta.TopOf(id), name)
	return err == nil
}

// await fails the test unless all of some nodes see a file within a span of simulated time.
func (w *world) await(within time.Duration, id ident.Container, name string, nodes ...*node) {
	w.t.Helper()
	deadline := time.Now().Add(within)
	for _, n := range nodes {
		for !n.sees(id, name) {
			if time.Now().After(deadline) {
				w.t.Fatalf("node %d does not see %q after %v", n.ID, name, within)
			}
			time.Sleep(within / 100)
		}
	}
}

// record returns the calls that end in a span of time.
func (w *world) record(span time.Duration) (calls []call) {
	w.with(func() { w.watch = func(c call) { calls = append(calls, c) } })
	time.Sleep(span)
	w.with(func() { w.watch = func(call) {} })
	return calls
}
