package volume

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

const timeout = 30 * time.Second

var ctx = context.Background()

// world is real volumes around a log and a blob store that are a slice and a
// map, in a bubble where time passes only while everything waits.
type world struct {
	t     *testing.T
	began time.Time

	mu      sync.Mutex
	log     [][]byte
	nodes   []*node
	elected chan struct{} // a test may close and replace it

	blobs sync.Map // chunk.Hash -> []byte
}

type node struct {
	*Volume
	w    *world
	id   ident.Node
	disk *disktest.Mem
	stop func()

	// These are guarded by the world.
	state      *kv.Overlay
	applied    int
	cut        bool // from the log
	deaf       bool // its proposals commit, but it hears of nothing
	barriers   int
	drop       int // so many of its next commands of ops are lost
	prefetched []chunk.Hash
	uploads    chan chan struct{} // if set, each Secure sends what it will wait for

	proposals chan []byte
	kernel    *kernel
}

func inWorld(t *testing.T, test func(w *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, began: time.Now(), elected: make(chan struct{}), log: [][]byte{meta.Genesis(ident.First, 0, 0, time.Now())}}
		defer func() {
			for _, n := range w.nodes {
				n.stop()
			}
		}()
		test(w)
	})
}

func (w *world) check(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) add() *node {
	if len(w.nodes) > 0 {
		w.check(w.nodes[0].Share(ctx))
	}
	n := &node{w: w, id: ident.Node(len(w.nodes) + 1), disk: disktest.New()}
	n.start()
	return n
}

// start runs the node with an empty replica, as after a power loss.
func (n *node) start() {
	var err error
	n.Volume, err = New(Config{
		Self: n.id, Name: "n", Disk: n.disk, Replica: meta.NewReplica(), Blobs: blobs{n},
		Timeout: timeout, Uptime: func() time.Duration { return time.Since(n.w.began) + time.Hour }, Log: slog.New(slog.DiscardHandler),
	})
	n.w.check(err)
	n.set(func() {
		n.state, n.applied = kv.NewOverlay(nil), 0
		n.w.check(n.Advance(snapshot{n.state}, 0, false))
		if !slices.Contains(n.w.nodes, n) {
			n.w.nodes = append(n.w.nodes, n)
		}
	})
	running, cancel := context.WithCancel(ctx)
	done := make(chan error)
	n.proposals, n.kernel = make(chan []byte, 1000), &kernel{}
	n.SetCache(n.kernel)
	go func() { done <- n.Run(running, logOf{n}) }()
	go func() { done <- n.carry(running) }()
	n.stop = sync.OnceFunc(func() {
		cancel()
		n.w.check(cmp.Or(<-done, <-done))
	})
	synctest.Wait()
}

// set changes the node's connection to the log, and lets all catch up who can.
func (n *node) set(change func()) {
	n.w.mu.Lock()
	defer n.w.mu.Unlock()
	change()
	for _, n := range n.w.nodes {
		if n.cut || n.deaf || n.applied == len(n.w.log) {
			continue
		}
		state := kv.NewOverlay(nil)
		n.state.CopyTo(state)
		for n.state = state; n.applied < len(n.w.log); n.applied++ {
			n.w.check(n.Apply(state, uint64(n.applied+1), n.w.log[n.applied]))
		}
		n.w.check(n.Advance(snapshot{state}, uint64(n.applied), false))
	}
}

type snapshot struct{ kv.Reader }

func (snapshot) Release() {}

type logOf struct{ *node }

func (n logOf) LeaderChanged() <-chan struct{} {
	n.w.mu.Lock()
	defer n.w.mu.Unlock()
	return n.w.elected
}

func (n logOf) Propose(command []byte) { n.proposals <- command }

// carry takes the node's proposals to the log.
func (n *node) carry(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case command := <-n.proposals:
			cmd, err := meta.DecodeCommand(command)
			if err != nil {
				return err
			}
			n.set(func() {
				if n.drop > 0 && len(cmd.Ops) > 0 {
					n.drop--
				} else if !n.cut {
					n.w.log = append(n.w.log, command)
				}
			})
		}
	}
}

// kernel records what it is asked to drop.
type kernel struct {
	mu      sync.Mutex
	stuck   bool // it cannot drop entries
	entries []string
	pages   []meta.Ino
}

func (k *kernel) with(do func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	do()
}

func (k *kernel) ExpireEntry(_ meta.Ino, name string, _ bool) (done bool) {
	k.with(func() { k.entries, done = append(k.entries, name), !k.stuck })
	return done
}

func (k *kernel) DropAttrs(meta.Ino) {}
func (k *kernel) DropPages(ino meta.Ino, _, _ int64) {
	k.with(func() { k.pages = append(k.pages, ino) })
}

func (n logOf) Barrier(ctx context.Context) error {
	for {
		var away bool
		if n.set(func() { away = n.cut || n.deaf; n.barriers++ }); !away {
			return nil
		}
		if err := pause(ctx, 100*time.Millisecond, nil); err != nil {
			return err
		}
	}
}

type blobs struct{ *node }

func (b blobs) Put(_ context.Context, data []byte) (chunk.Hash, error) {
	b.w.blobs.Store(chunk.Sum(data), slices.Clone(data))
	return chunk.Sum(data), nil
}

func (b blobs) Get(_ context.Context, h chunk.Hash) ([]byte, error) {
	if data, ok := b.w.blobs.Load(h); ok {
		return data.([]byte), nil
	}
	return nil, replication.ErrLost
}

func (b blobs) ReadAt(ctx context.Context, h chunk.Hash, p []byte, off int64) error {
	data, err := b.Get(ctx, h)
	if err == nil {
		copy(p, data[off:])
	}
	return err
}

func (b blobs) Prefetch(extents []chunk.Extent) {
	b.set(func() {
		for _, e := range extents {
			b.prefetched = append(b.prefetched, e.Blob)
		}
	})
}
func (b blobs) AheadBytes() int64    { return 4 << 20 }
func (b blobs) Sync() error          { return nil }
func (b blobs) ReleaseUnsent() error { return nil }

func (b blobs) Reclaim(ctx context.Context, r, old chunk.Recipe) (bool, error) {
	_, err := b.Secure(ctx, []replication.Need{{Recipe: r, Old: old}}, nil)
	return err == nil, nil
}

func (b blobs) Secure(ctx context.Context, needs []replication.Need, _ func()) ([]ident.Node, error) {
	b.w.mu.Lock()
	uploads := b.uploads
	b.w.mu.Unlock()
	if uploads != nil {
		done := make(chan struct{})
		uploads <- done
		if err := pause(ctx, time.Hour, done); err != nil {
			return nil, err
		}
	}
	for _, need := range needs {
		err := need.Recipe.Blobs(ctx, b, need.Old, func(h chunk.Hash, _ int64) error {
			_, err := b.Get(ctx, h)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return []ident.Node{ident.First}, nil
}

// The helpers below work on names in the top directory, and fail the test on error.

func (n *node) stat(name string) meta.Inode {
	n.w.t.Helper()
	a, err := n.Lookup(ctx, meta.Root, name)
	n.w.check(err)
	return a.Inode
}

func (n *node) open(name string, access Access) *Handle {
	n.w.t.Helper()
	h, err := n.Open(ctx, n.stat(name).Ino, access)
	n.w.check(err)
	return h
}

func (n *node) close(h *Handle) {
	n.w.t.Helper()
	n.w.check(h.Flush(ctx))
	n.w.check(h.Release(ctx))
}

func (n *node) create(name, content string) {
	n.w.t.Helper()
	h, _, err := n.CreateOpen(ctx, meta.Create{Dir: meta.Root, Name: name, Mode: 0o644}, Access{Write: true})
	n.w.check(err)
	n.w.check(h.WriteAt(ctx, []byte(content), 0))
	n.close(h)
}

func (n *node) append(name, content string) {
	n.w.t.Helper()
	h := n.open(name, Access{Write: true})
	n.w.check(h.Append(ctx, []byte(content)))
	n.close(h)
}

func (n *node) rewrite(name, content string) {
	n.w.t.Helper()
	h := n.open(name, Access{Write: true, Truncate: true})
	n.w.check(h.WriteAt(ctx, []byte(content), 0))
	n.close(h)
}

func (n *node) want(name, want string) {
	n.w.t.Helper()
	h, buf := n.open(name, Access{}), make([]byte, len(want)+100)
	read, err := h.ReadAt(ctx, buf, 0)
	n.w.check(err)
	n.close(h)
	if got := string(buf[:read]); got != want {
		n.w.t.Errorf("%s on node %d holds %q, want %q", name, n.id, got, want)
	}
}

func (n *node) names() (names []string) {
	n.w.t.Helper()
	l := n.List(meta.Root)
	defer l.Close()
	page, err := l.After(ctx, 0, 1000, false)
	n.w.check(err)
	for _, e := range page[dotEntries:] {
		names = append(names, e.Name)
	}
	return names
}
