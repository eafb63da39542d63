package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/sla"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

const timeout = 30 * time.Second

var ctx = context.Background()

// world is real volumes around logs and a blob store that are slices and a
// map, in a bubble where time passes only while everything waits.
type world struct {
	t     *testing.T
	began time.Time

	mu      sync.Mutex
	logs    map[ident.Container][]entry
	epoch   uint64
	removed map[ident.Container]bool
	nodes   []*node
	elected chan struct{} // a test may close and replace it

	// onPropose, if set, sees each command before the log does, and may lose it.
	onPropose func(by *node, in ident.Container, cmd meta.Command) (lost bool)

	blobs sync.Map // chunk.Hash -> []byte
}

// entry is a command, or else the first entry of a generation.
type entry struct {
	command    []byte
	generation uint64
}

// follower is a node's side of one log. Its fields are guarded by the world.
type follower struct {
	*node
	machine  *Container
	state    *kv.Overlay
	applied  int
	cutBack  bool
	gone     chan struct{}
	provedAt time.Time // by the last barrier
}

type proposal struct {
	in      ident.Container
	command []byte
}

type node struct {
	*Volume
	w    *world
	id   ident.Node
	disk *disktest.Mem // for the outboxes
	stop func()

	eventual  bool
	sla       sla.SLA
	skew      time.Duration // of its wall clock
	follows   func(ident.Container) bool
	stateDisk *disktest.Mem // for the pools
	db        *kv.DB

	// These are guarded by the world.
	followers  map[ident.Container]*follower
	orphans    map[ident.Container][][]byte
	cutFrom    map[ident.Container]bool
	unaware    bool // it hears of no new epoch
	cut        bool // from every log
	deaf       bool // its proposals commit, but it hears of nothing
	barriers   int
	unanswered ident.Container // whose barriers wait, although it follows the log
	drop       int             // so many of its next commands of ops are lost
	released   int             // needs whose blobs it may evict
	prefetched []chunk.Hash
	uploads    chan chan struct{} // if set, each Secure sends what it will wait for

	proposals chan proposal
	top       *Container

	lacks          sync.Map               // chunk.Hash -> true, for blobs that are out of its reach
	duringSync     atomic.Pointer[func()] // is called by the next sync of blobs
	noRoomForBlobs atomic.Bool
	latency        atomic.Int64 // of each proposal
	releasedAll    atomic.Int64 // how often it has given up all blobs that are unsent
	discarded      atomic.Int64 // blobs that no op was to have
	kernel         *kernel
}

func inWorld(t *testing.T, test func(w *world)) {
	bubble.Test(t, func(t *testing.T) {
		w := &world{t: t, began: time.Now(), elected: make(chan struct{}), removed: map[ident.Container]bool{}}
		w.logs = map[ident.Container][]entry{ident.Top: {{command: meta.Genesis(ident.First, 0, 0, time.Now())}}}
		defer func() {
			for _, n := range w.nodes {
				n.stop()
			}
			time.Sleep(2 * time.Second) // for the goroutines that a database leaves behind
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

func (w *world) add(choices ...func(*node)) *node {
	if len(w.nodes) > 0 {
		w.check(w.nodes[0].Share(ctx))
	}
	n := &node{w: w, id: ident.Node(len(w.nodes) + 1), disk: disktest.New()}
	n.orphans, n.cutFrom = map[ident.Container][][]byte{}, map[ident.Container]bool{}
	for _, choose := range choices {
		choose(n)
	}
	n.start()
	return n
}

// build makes the node's volume. The caller closes its db.
func (n *node) build() (*Volume, error) {
	name, log := fmt.Sprint("n", n.id), slog.New(slog.DiscardHandler)
	n.stateDisk = cmp.Or(n.stateDisk, disktest.New())
	var err error
	if n.db, err = kv.Open(n.stateDisk, "state", kv.Options{}); err != nil {
		return nil, err
	}
	pools, err := pool.NewSet(pool.Options{Self: n.id, Name: name, DB: n.db, Log: log})
	if err != nil {
		return nil, err
	}
	return New(Config{
		Pools: pools, Eventual: n.eventual, SLA: n.sla, Follows: n.follows, Now: func() time.Time { return time.Now().Add(n.skew) },
		Self: n.id, Name: name, Disk: n.disk, Forest: meta.NewForest(),
		Blobs: func(ident.Container) (Blobs, error) { return blobs{n}, nil }, Detach: func(ident.Container) error { return nil },
		Timeout: timeout, Uptime: func() time.Duration { return time.Since(n.w.began) + time.Hour }, Log: log,
	})
}

// start runs the node with empty replicas, as after a power loss.
func (n *node) start() { n.startWith(nil) }

// startWith runs it with the replicas that some followers had.
func (n *node) startWith(kept map[ident.Container]*follower) {
	v, err := n.build()
	n.w.check(err)
	n.set(func() {
		n.Volume, n.followers = v, map[ident.Container]*follower{}
		for id, f := range kept {
			n.attach(id, f.state, f.applied)
		}
		if !slices.Contains(n.w.nodes, n) {
			n.w.nodes = append(n.w.nodes, n)
		}
	})
	running, cancel := context.WithCancel(ctx)
	done := make(chan error)
	n.top, n.proposals, n.kernel = v.find(ident.Top), make(chan proposal, 1000), &kernel{}
	n.SetCache(n.kernel)
	go func() { done <- v.Run(running, n.logOf) }()
	go func() { done <- n.carry(running) }()
	n.stop = sync.OnceFunc(func() {
		cancel()
		n.w.check(cmp.Or(<-done, <-done, n.db.Close()))
	})
	synctest.Wait()
}

// set changes the world, and lets all catch up who can.
func (n *node) set(change func()) {
	n.w.mu.Lock()
	defer n.w.mu.Unlock()
	change()
	for _, n := range n.w.nodes {
		n.followEpoch()
		for id, f := range n.followers {
			if !f.away() {
				f.follow(n.w.logs[id])
			}
		}
	}
}

func (n *node) attach(id ident.Container, state *kv.Overlay, applied int) {
	c, err := n.Attach(id)
	n.w.check(err)
	n.w.check(c.Advance(snapshot{state}, uint64(applied), false))
	n.followers[id] = &follower{node: n, machine: c, state: state, applied: applied, gone: make(chan struct{})}
}

func (n *node) followEpoch() {
	if n.unaware {
		return
	}
	for id := range n.w.logs {
		if n.followers[id] == nil && (n.follows == nil || n.follows(id)) {
			n.attach(id, kv.NewOverlay(nil), 0)
		}
	}
	removed, news := maps.Clone(n.w.removed), false
	for id := range removed {
		news = news || !n.isRemoved(id)
	}
	if news {
		n.SetEpoch(n.w.epoch, func(id ident.Container) bool { return removed[id] })
	}
	for id, f := range n.followers {
		if removed[id] {
			close(f.gone)
			delete(n.followers, id)
		}
	}
}

func (f *follower) away() bool { return f.cut || f.deaf || f.cutFrom[f.machine.id] }

// follow applies a log. If that has been cut back, the machine is given a snapshot.
func (f *follower) follow(log []entry) {
	if f.applied == len(log) && !f.cutBack {
		return
	}
	state, machine := kv.NewOverlay(nil), machine(f.machine)
	if f.cutBack {
		f.applied, machine = 0, bystander{}
	} else {
		f.state.CopyTo(state)
	}
	for f.state = state; f.applied < len(log); f.applied++ {
		if e, index := log[f.applied], uint64(f.applied+1); e.generation != 0 {
			f.w.check(machine.Failover(state, index, e.generation, f.w.epoch))
		} else {
			f.w.check(machine.Apply(state, index, e.command))
		}
	}
	f.w.check(f.machine.Advance(snapshot{state}, uint64(f.applied), f.cutBack))
	f.cutBack = false
}

type machine interface {
	Apply(tx kv.Store, index uint64, command []byte) error
	Failover(tx kv.Store, index, generation, epoch uint64) error
}

// bystander builds the state of a snapshot.
type bystander struct{}

func (bystander) Apply(tx kv.Store, index uint64, command []byte) error {
	cmd, err := meta.DecodeCommand(command)
	if err == nil {
		_, err = meta.Apply(tx, index, cmd)
	}
	return err
}

func (bystander) Failover(tx kv.Store, index, generation, epoch uint64) error {
	_, err := meta.Failover(tx, index, generation, epoch)
	return err
}

type snapshot struct{ kv.Reader }

func (snapshot) Release() {}

func (n *node) logOf(id ident.Container) Log {
	n.w.mu.Lock()
	defer n.w.mu.Unlock()
	if f := n.followers[id]; f != nil {
		return f
	}
	return nil
}

func (f *follower) LeaderChanged() <-chan struct{} {
	f.w.mu.Lock()
	defer f.w.mu.Unlock()
	return f.w.elected
}

func (f *follower) Progress() hc.Progress {
	f.w.mu.Lock()
	defer f.w.mu.Unlock()
	return hc.Progress{Connected: !f.cut && !f.cutFrom[f.machine.id]}
}

func (f *follower) ProposePatiently(c []byte) { f.Propose(c) }
func (f *follower) Propose(command []byte)    { f.proposals <- proposal{f.machine.id, command} }
func (f *follower) Removed() <-chan struct{}  { return f.gone }

func (f *follower) Barrier(ctx context.Context) error {
	for began := time.Now(); ; {
		var away bool
		if f.set(func() { away = f.away() || f.unanswered == f.machine.id; f.barriers++ }); wait.Closed(f.gone) {
			return errors.New("the container is gone")
		} else if !away {
			f.set(func() { f.provedAt = began })
			return nil
		}
		if err := wait.For(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
}

func (f *follower) Freshness() hc.Freshness {
	f.w.mu.Lock()
	defer f.w.mu.Unlock()
	return hc.Freshness{Known: !f.provedAt.IsZero(), Age: time.Since(f.provedAt), Leads: f.id == ident.First}
}

func (f *follower) Refresh() {
	f.set(func() {
		if !f.away() {
			f.provedAt = time.Now()
		}
	})
}

// Orphans gives them two at a time.
func (f *follower) Orphans(int) (page [][]byte, through uint64, _ error) {
	f.w.mu.Lock()
	defer f.w.mu.Unlock()
	if !f.cutBack {
		page = f.orphans[f.machine.id]
	}
	page = page[:min(len(page), 2)]
	return page, uint64(len(page)), nil
}

func (f *follower) DropOrphans(through uint64) error {
	f.set(func() { f.orphans[f.machine.id] = f.orphans[f.machine.id][through:] })
	return nil
}

// carry takes the node's proposals to the logs.
func (n *node) carry(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case p := <-n.proposals:
			if latency := n.latency.Load(); latency > 0 && wait.For(ctx, time.Duration(latency)) != nil {
				return nil
			}
			cmd, err := meta.DecodeCommand(p.command)
			if err != nil {
				return err
			}
			n.set(func() {
				switch {
				case n.drop > 0 && len(cmd.Ops) > 0:
					n.drop--
				case n.cut, n.cutFrom[p.in], n.w.removed[p.in], n.w.onPropose != nil && n.w.onPropose(n, p.in, cmd):
				default:
					n.w.logs[p.in] = append(n.w.logs[p.in], entry{command: p.command})
				}
			})
		}
	}
}

// commands counts the entries of all logs.
func (w *world) commands() (count int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, log := range w.logs {
		count += len(log)
	}
	return count
}

// kernel records what it is asked to drop.
type kernel struct {
	mu      sync.Mutex
	stuck   bool // it cannot drop entries
	entries []string
	attrs   []meta.Ino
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

func (k *kernel) DropAttrs(ino meta.Ino) { k.with(func() { k.attrs = append(k.attrs, ino) }) }

func (k *kernel) DropPages(ino meta.Ino, _, _ int64) {
	k.with(func() { k.pages = append(k.pages, ino) })
}

type blobs struct{ *node }

func (b blobs) Put(_ context.Context, data []byte) (chunk.Hash, error) {
	b.w.blobs.Store(chunk.Sum(data), slices.Clone(data))
	return chunk.Sum(data), nil
}

func (b blobs) Get(_ context.Context, h chunk.Hash) ([]byte, error) {
	if _, lacks := b.lacks.Load(h); lacks {
		return nil, replication.ErrOffline
	}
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
func (b blobs) AheadBytes() int64 { return 4 << 20 }

func (b blobs) OpenBytes() int64 { return 0 }

func (b blobs) Sync() error {
	if during := b.duringSync.Swap(nil); during != nil {
		(*during)()
	}
	if b.noRoomForBlobs.Load() {
		return syscall.ENOSPC
	}
	return nil
}

func (b blobs) ReleaseUnsent() error {
	b.releasedAll.Add(1)
	return nil
}

func (b blobs) Sent(_ context.Context, needs []replication.Need) {
	b.set(func() { b.released += len(needs) })
}

func (b blobs) Reclaim(ctx context.Context, r, old chunk.Recipe) (bool, error) {
	return b.check(ctx, replication.Need{Recipe: r, Old: old}) == nil, nil
}

func (b blobs) Claim(ctx context.Context, _ meta.OpID, need replication.Need) (bool, error) {
	return b.Reclaim(ctx, need.Recipe, need.Old)
}

func (b blobs) Discard(blobs []chunk.Hash) { b.discarded.Add(int64(len(blobs))) }

func (blobs) Moved(meta.Ino) {}

func (b blobs) check(ctx context.Context, need replication.Need) error {
	return need.Recipe.Blobs(ctx, b, need.Old, func(h chunk.Hash, _ int64) error {
		_, err := b.Get(ctx, h)
		return err
	})
}

func (b blobs) Secure(ctx context.Context, needs []replication.Need, _ func()) (replication.Receipt, error) {
	b.w.mu.Lock()
	uploads := b.uploads
	b.w.mu.Unlock()
	if uploads != nil {
		done := make(chan struct{})
		uploads <- done
		if err := wait.ForOr(ctx, time.Hour, done); err != nil {
			return replication.Receipt{}, err
		}
	}
	for _, need := range needs {
		if err := b.check(ctx, need); err != nil {
			return replication.Receipt{}, err
		}
	}
	return replication.Receipt{Holders: []ident.Node{ident.First}}, nil
}
