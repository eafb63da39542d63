package pool

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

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
	fed    wait.Bell
	halt   func()
	wrap   func(kv.Snapshot) kv.Snapshot

	applying sync.Mutex
	index    uint64
	cutBack  bool // its replica is to be made afresh; under core.mu

	mu        sync.Mutex
	online    bool
	noRoom    error
	leader    chan struct{}
	proposals []meta.Command
	settled   map[uint64]meta.Outcome
	changes   int
	looks     int  // at the log
	waits     bool // for orphans
}

func (c *core) newNode(id ident.Node) *node {
	return &node{
		t: c.t, core: c, id: id, disk: disktest.New(), blobs: newBlobs(), limits: defaultLimits,
		fed: wait.NewBell(), leader: make(chan struct{}), settled: map[uint64]meta.Outcome{},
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
		Room: func() (err error) {
			n.locked(func() { err = n.noRoom })
			return err
		},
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
		for n.fed.Wait(ctx) == nil {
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
	if n.cutBack {
		if _, err := n.db.DeleteSome(statePrefix, nil); err != nil {
			n.t.Error(err)
		}
		n.index, n.cutBack = 0, false
	}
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

func (n *node) advance(foreign bool) {
	state, err := n.db.SnapshotOf(statePrefix)
	if n.wrap != nil {
		state = n.wrap(state)
	}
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
		n.fed.Ring()
	}
}

// relink changes whether the leader is in reach, and not who it is.
func (n *node) relink(online bool) {
	n.locked(func() { n.online = online })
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
	n.locked(func() { p.Connected, n.looks = n.online, n.looks+1 })
	return p
}

func (n *node) proposed() (cmds []meta.Command) {
	n.locked(func() { cmds = slices.Clone(n.proposals) })
	return cmds
}
