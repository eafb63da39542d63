package pool

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

const container = ident.Top + 1

var top = meta.TopOf(container)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// pass lets time go by, and everything come to rest.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// core is a log that commits whatever reaches it.
type core struct {
	t testing.TB

	mu       sync.Mutex
	commands [][]byte // nil for a failover
	nodes    []*node
	loses    func(meta.Command) bool
	removed  []ident.Node
}

func newCore(t testing.TB) *core {
	charter := meta.Charter{Container: container, Mode: 0o755, Dir: meta.Root, Name: "c"}
	return &core{t: t, commands: [][]byte{charter.Genesis(time.Unix(1, 0))}}
}

func (c *core) commit(command []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.commands = append(c.commands, command)
	for _, n := range c.nodes {
		n.fed.ring()
	}
}

func (c *core) length() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.commands)
}

func (c *core) lose(which func(meta.Command) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.loses = which
}

// failOver cuts the log back. Every node must be stopped, and starts from an empty state.
func (c *core) failOver(length int) {
	c.commands = append(c.commands[:length:length], nil)
}

// node is a pool with a replica, as a volume has them.
type node struct {
	*Pool
	t      testing.TB
	core   *core
	id     ident.Node
	disk   disk.FS
	db     *kv.DB
	blobs  *blobs
	viewMu sync.RWMutex
	strong bool
	limits limits
	fed    bell
	halt   func()

	applying sync.Mutex
	index    uint64

	mu        sync.Mutex
	online    bool
	leader    chan struct{}
	proposals []meta.Command
	settled   map[uint64]meta.Outcome
	changes   int
	waits     bool // for orphans
}

func (c *core) newNode(id ident.Node) *node {
	return &node{
		t: c.t, core: c, id: id, disk: disktest.New(), blobs: newBlobs(), limits: defaultLimits,
		fed: newBell(), leader: make(chan struct{}), settled: map[uint64]meta.Outcome{},
	}
}

// join returns a node that has caught up, and is offline.
func (c *core) join(id ident.Node, prepare ...func(*node)) *node {
	n := c.newNode(id)
	for _, p := range prepare {
		p(n)
	}
	n.start()
	n.catchUp()
	return n
}

var indexKey, statePrefix = []byte("h"), []byte("d")

func (n *node) open() {
	n.t.Helper()
	var err error
	if n.db == nil {
		n.db, err = kv.Open(n.disk, "state", kv.Options{})
		check(n.t, err)
	}
	n.index = 0
	check(n.t, load(n.db, indexKey, func(c *codec.Codec) { codec.Uint(c, &n.index) }))
	set, err := NewSet(Options{
		Self: n.id, Name: fmt.Sprint("n", n.id), DB: n.db, Log: slog.New(slog.DiscardHandler),
		Removed: func(id ident.Node) bool {
			n.core.mu.Lock()
			defer n.core.mu.Unlock()
			return slices.Contains(n.core.removed, id)
		},
	})
	check(n.t, err)
	set.limits = n.limits
	cfg := Config{
		Container: container, Blobs: n.blobs, Clock: new(meta.Clock), View: &n.viewMu,
		Changed: func() { n.locked(func() { n.changes++ }) },
		Settled: func(op meta.Op, o meta.Outcome) { n.locked(func() { n.settled[op.Seq] = o }) },
		MaySkip: func() (may bool) {
			n.locked(func() { may = !n.waits })
			return may
		},
	}
	if n.strong {
		cfg.View = nil
	}
	n.Pool, err = set.Open(cfg)
	check(n.t, err)
	n.advance(true)
}

func (n *node) start() {
	n.t.Helper()
	n.open()
	n.core.mu.Lock()
	n.core.nodes = append(n.core.nodes, n)
	n.core.mu.Unlock()
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		if err := n.Run(ctx, n); !errors.Is(err, context.Canceled) {
			n.t.Error(err)
		}
	})
	running.Go(func() {
		for n.fed.wait(ctx) == nil {
			if n.Progress().Connected {
				n.catchUp()
			}
		}
	})
	n.halt = func() {
		cancel()
		running.Wait()
	}
	n.t.Cleanup(n.stop)
}

func (n *node) stop() {
	if n.db == nil {
		return
	}
	if n.halt != nil {
		n.halt()
	}
	check(n.t, errors.Join(n.Close(), n.db.Close()))
	n.db = nil
}

func (n *node) locked(do func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	do()
}

func (n *node) catchUp() {
	n.applying.Lock()
	defer n.applying.Unlock()
	n.core.mu.Lock()
	commands := n.core.commands[n.index:]
	n.core.mu.Unlock()
	if len(commands) == 0 {
		return
	}
	tx, foreign := kv.NewOverlay(kv.Prefixed(n.db, statePrefix)), false
	for _, command := range commands {
		n.index++
		cmd, err := meta.DecodeCommand(command)
		if foreign = foreign || cmd.Origin != n.id; command == nil {
			_, err = meta.Failover(tx, n.index, 1, 1)
		} else if err == nil {
			_, err = meta.Apply(tx, n.index, cmd)
		}
		if err != nil {
			n.t.Error(err)
		}
	}
	var b kv.Batch
	tx.CopyTo(kv.PrefixedWriter(&b, statePrefix))
	b.Put(indexKey, codec.Encode(func(c *codec.Codec) { codec.Uint(c, &n.index) }))
	if err := n.db.Write(&b); err != nil {
		n.t.Error(err)
	}
	n.advance(foreign)
}

// forgetState leaves a node with no replica, as a failover does before it gives it another.
func (n *node) forgetState() {
	n.applying.Lock()
	defer n.applying.Unlock()
	_, err := n.db.DeleteSome(statePrefix, nil)
	check(n.t, err)
	n.index = 0
}

type snapshot struct {
	kv.Reader
	whole kv.Snapshot
}

func (s snapshot) Release() { s.whole.Release() }

func (n *node) advance(foreign bool) {
	whole, err := n.db.Snapshot()
	state := snapshot{kv.Prefixed(whole, statePrefix), whole}
	stamp, stampErr := meta.Tree{Reader: state}.Stamp()
	n.cfg.Clock.Observe(stamp)
	if err := errors.Join(err, stampErr, n.Advance(state, n.index, foreign)); err != nil {
		n.t.Error(err)
	}
}

func (n *node) connect(online bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.online = online; online {
		close(n.leader)
		n.leader = make(chan struct{})
		n.fed.ring()
	}
}

func (n *node) Propose(command []byte) {
	cmd, err := meta.DecodeCommand(command)
	if err != nil || len(command) > hc.MaxCommandBytes {
		n.t.Errorf("a command of %d bytes: %v", len(command), err)
	}
	if _, benchmark := n.t.(*testing.B); !benchmark {
		n.locked(func() { n.proposals = append(n.proposals, cmd) })
	}
	n.core.mu.Lock()
	lost := n.core.loses != nil && n.core.loses(cmd)
	n.core.mu.Unlock()
	if !lost && n.Progress().Connected {
		n.core.commit(command)
	}
}

func (n *node) LeaderChanged() (leader <-chan struct{}) {
	n.locked(func() { leader = n.leader })
	return leader
}

func (n *node) Progress() (p hc.Progress) {
	n.locked(func() { p.Connected = n.online })
	return p
}

func (n *node) proposed() (cmds []meta.Command) {
	n.locked(func() { cmds = slices.Clone(n.proposals) })
	return cmds
}

func (n *node) issue(change meta.Change) meta.Op {
	n.t.Helper()
	op, err := n.Issue(change, Content{})
	check(n.t, err)
	return op
}

func (n *node) create(dir meta.Ino, name string, kind uint32) meta.Ino {
	n.t.Helper()
	return n.issue(&meta.Create{Dir: dir, Name: name, Mode: kind | 0o755}).Change.(*meta.Create).Ino
}

func (n *node) mkdir(dir meta.Ino, name string) meta.Ino {
	n.t.Helper()
	return n.create(dir, name, meta.TypeDir)
}

// recipeOf stands for content by its length alone.
func recipeOf(length int64) (r chunk.Recipe) {
	data := codec.Encode(func(c *codec.Codec) {
		var depth, parts, offset = uint8(0), uint8(1), int64(0)
		codec.Uint(c, &depth)
		codec.Uint(c, &parts)
		c.Int(&length)
		c.Int(&length)
		c.Fixed((&chunk.Hash{1})[:])
		c.Int(&offset)
	})
	if err := codec.Decode(data, r.Code); err != nil {
		panic(err)
	}
	return r
}

func (n *node) write(ino meta.Ino, length int64) meta.Op {
	n.t.Helper()
	var now meta.Inode
	n.read(func(t meta.Tree) (err error) {
		now, err = t.Inode(ino)
		return err
	})
	n.blobs.put(length)
	op, err := n.Issue(&meta.Write{Ino: ino, Recipe: recipeOf(length), Base: now.Version, Replaces: true}, Content{Bytes: length})
	check(n.t, err)
	return op
}

func (n *node) file(dir meta.Ino, name string, length int64) meta.Ino {
	n.t.Helper()
	ino := n.create(dir, name, meta.TypeRegular)
	n.write(ino, length)
	return ino
}

func (n *node) read(read func(meta.Tree) error) {
	n.t.Helper()
	n.viewMu.RLock()
	err := read(meta.Tree{Reader: n.View()})
	n.viewMu.RUnlock()
	check(n.t, err)
}

// tree lists the view, as in "dir/ dir/file:3".
func (n *node) tree() (list string) {
	n.t.Helper()
	n.read(func(t meta.Tree) (err error) {
		list, err = listTree(t)
		return err
	})
	return list
}

func (n *node) committed() string {
	n.t.Helper()
	list, err := listTree(meta.Tree{Reader: kv.Prefixed(n.db, statePrefix)})
	check(n.t, err)
	return list
}

func listTree(t meta.Tree) (string, error) {
	var paths []string
	var walk func(dir meta.Ino, path string) error
	walk = func(dir meta.Ino, path string) error {
		list, err := t.List(dir, 0, 1<<30)
		for i := 0; i < len(list) && err == nil; i++ {
			if e := list[i]; e.IsDir() {
				paths = append(paths, path+e.Name+"/")
				err = walk(e.Ino, path+e.Name+"/")
			} else {
				var n meta.Inode
				n, err = t.Inode(e.Ino)
				paths = append(paths, fmt.Sprintf("%s%s:%d", path, e.Name, n.Size))
			}
		}
		return err
	}
	err := walk(top, "")
	slices.Sort(paths)
	return strings.Join(paths, " "), err
}

func (n *node) keys(t table) (count int) {
	check(n.t, scan(n.db, t.prefix(), func(_, _ []byte) error {
		count++
		return nil
	}))
	return count
}

func carryAll(ids []meta.OpID) (int, error) { return len(ids), nil }

// offer returns all that a node has for another, as it arrives there.
func (n *node) offer(to *node) (all []Entry) {
	n.t.Helper()
	check(n.t, n.Sync())
	mine, err := n.Summary(nil)
	check(n.t, err)
	theirs, err := to.Summary(mine.Vector)
	check(n.t, err)
	var got Summary
	check(n.t, codec.Decode(codec.Encode(theirs.Code), got.Code))
	for more := true; more; {
		var page []Entry
		page, more, err = n.Missing(got, 300, nil)
		check(n.t, err)
		got.Vector.Include(page)
		for _, e := range page {
			all = append(all, Entry{})
			check(n.t, codec.Decode(codec.Encode(e.Code), all[len(all)-1].Code))
		}
	}
	return all
}

func (n *node) accept(offered []Entry) int {
	n.t.Helper()
	stored, err := n.Accept(offered, carryAll)
	check(n.t, err)
	return stored
}

func (n *node) give(to *node) int {
	n.t.Helper()
	return to.accept(n.offer(to))
}

// blobs is a store that knows content by its length.
type blobs struct {
	mu       sync.Mutex
	here     map[int64]bool // true once synced
	claims   map[meta.OpID]bool
	failures map[int64]error // of Secure; errHangs makes it wait
	secured  []replication.Need
	moved    []meta.Ino
	onSync   func()
}

var errHangs = errors.New("hangs")

func newBlobs() *blobs {
	return &blobs{here: map[int64]bool{}, claims: map[meta.OpID]bool{}, failures: map[int64]error{}}
}

func (b *blobs) put(length int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, found := b.here[length]; !found {
		b.here[length] = false
	}
}

func (b *blobs) fail(length int64, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failures[length] = err
}

// crash returns the store with only what was synced.
func (b *blobs) crash() *blobs {
	b.mu.Lock()
	defer b.mu.Unlock()
	left := newBlobs()
	left.here = maps.Clone(b.here)
	maps.DeleteFunc(left.here, func(_ int64, synced bool) bool { return !synced })
	return left
}

func (b *blobs) Claim(_ context.Context, op meta.OpID, need replication.Need) (bool, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	_, found := b.here[need.Recipe.Size()]
	b.claims[op] = true
	return found, nil
}

func (b *blobs) Sync() error {
	if b.onSync != nil {
		b.onSync()
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for length := range b.here {
		b.here[length] = true
	}
	return nil
}

func (b *blobs) Secure(ctx context.Context, needs []replication.Need, _ func()) (_ []ident.Node, err error) {
	b.mu.Lock()
	for _, need := range needs {
		if err == nil {
			err = b.failures[need.Recipe.Size()]
		}
	}
	if err == nil {
		b.secured = append(b.secured[max(len(b.secured)-100, 0):], needs...)
	}
	b.mu.Unlock()
	if errors.Is(err, errHangs) {
		<-ctx.Done()
		return nil, ctx.Err()
	} else if err != nil {
		return nil, err
	}
	return []ident.Node{9}, nil
}

func (b *blobs) Moved(ino meta.Ino) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.moved = append(b.moved, ino)
}
