package hc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/uptime"
)

// ErrStopped is returned by calls on a host whose Run has ended.
var ErrStopped = errors.New("the node is shutting down")

// ErrContainerRemoved is returned by calls on a group that has left the epoch.
var ErrContainerRemoved = errors.New("the container has been removed")

// ErrNodeRemoved ends the Run of a node that has left the epoch.
var ErrNodeRemoved = errors.New("this node has been removed from the cluster: join again with an empty data directory")

const defaultLogBytes = 64 << 20

// Machine is the deterministic state machine of one group.
type Machine interface {
	// Apply runs one committed command. An error is a storage failure and
	// stops the host; a command that is refused or malformed is not an error.
	// No key or value may be larger than 3 MiB.
	Apply(tx kv.Store, index uint64, command []byte) error

	// Failover runs the first entry of a generation that a failover has begun,
	// which the epoch named. The generation is below 2^24, and above any that the
	// log has ever been in, on any node. An error stops the host.
	Failover(tx kv.Store, index, generation, epoch uint64) error

	// Advance hands over the state after everything through index, which the
	// machine releases. It is called once while the group opens, after each
	// batch of Applies, and (restored) after a snapshot or a Failover, when the
	// index may even go back and the group may have new Orphans.
	// It never runs at the same time as Apply. The state at opening may be empty
	// or old: a Barrier brings it up to date.
	Advance(state kv.Snapshot, index uint64, restored bool) error
}

// Config describes a Host.
type Config struct {
	Self       ident.Node
	Log, State *kv.DB // shared by all groups, and used by nothing else
	Network    Network

	// Welcome comes from Admit. A joiner needs it the first time that it opens,
	// and must not give it again once Open has succeeded: it is what tells new
	// databases from emptied ones.
	Welcome []byte

	// Machine returns a container's machine. It is called once for each, before
	// Host.Group knows the container.
	Machine func(GroupID) Machine

	// LogBytes is how much of each group's log is kept; zero means 64 MiB.
	LogBytes int64

	Management Management

	// Uptime is a clock that runs on while the process is stopped or the machine
	// is suspended. Nil means the kernel's.
	Uptime func() time.Duration

	Logger *slog.Logger
}

// Host runs this node's replicas of all groups.
type Host struct {
	self       ident.Node
	edge       bool
	log, state *kv.DB
	network    Network
	machine    func(GroupID) Machine
	logBytes   int64
	logger     *slog.Logger
	uptime     func() time.Duration
	root       *Group

	pairing    uint64 // see checkPairing
	appendBell bell

	ignoreTombstones bool // lets a simulation show that it would notice

	mu                       sync.Mutex
	now                      uint64   // in ticks
	groups                   []*Group // in the order of opening; its elements are never overwritten
	byID                     map[GroupID]*Group
	epoch                    Epoch // the newest known, which may be ahead of cluster's
	cluster                  cluster
	epochChanged             signal
	resubmit                 signal
	appends                  []appendJob
	applies, fetches, chores queue
	lookout                  lookout
	manager                  manager
	relay                    delegation
	obligation               obligation
	wasStranded              bool   // at the last tick
	dumps                    int    // snapshots being sent
	quietUntil               uint64 // no complaint about a peer is logged before this tick
	resigned                 bool   // it is about to stop, and wants to lead nothing
	err                      error  // why the host stopped
	stopped                  chan struct{}
}

// Open loads a host from databases that were founded, or from a welcome.
func Open(cfg Config) (*Host, error) {
	if err := prepare(cfg.Log, cfg.State); err != nil {
		return nil, err
	}
	pairing, err := checkPairing(cfg.Log, cfg.State)
	if err != nil {
		return nil, err
	}
	welcome, err := keepWelcome(cfg.State, cfg.Welcome)
	if err != nil {
		return nil, err
	}
	h := &Host{
		self:       cfg.Self,
		log:        cfg.Log,
		state:      cfg.State,
		network:    cfg.Network,
		machine:    cfg.Machine,
		logBytes:   cmp.Or(cfg.LogBytes, defaultLogBytes),
		logger:     cmp.Or(cfg.Logger, slog.Default()),
		uptime:     cfg.Uptime,
		appendBell: newBell(),
		pairing:    pairing,
		byID:       map[GroupID]*Group{},
		applies:    newQueue(),
		fetches:    newQueue(),
		chores:     newQueue(),
		lookout:    newLookout(),
		stopped:    make(chan struct{}),
		manager:    newManager(cfg.Management),
	}
	if !validNode(h.self) {
		return nil, errNotMember
	}
	if h.uptime == nil {
		h.uptime = uptime.New()
	}
	h.epoch = welcome
	if h.root, err = h.openGroup(rootQuorum, rootMachine{h}, Epoch{}); err != nil {
		return nil, err
	}
	self, found := h.epoch.Node(h.self)
	switch {
	case h.epoch.Number == 0:
		return nil, errAmnesia
	case !found:
		return nil, ErrNodeRemoved
	}
	h.edge = self.Edge
	if err := h.enact(h.epoch); err != nil {
		return nil, err
	}
	if err := cmp.Or(h.err, h.findLeftovers()); err != nil {
		return nil, err
	}
	return h, nil
}

// keepWelcome stores the first welcome that it is given, and returns its epoch.
func keepWelcome(state *kv.DB, welcome []byte) (Epoch, error) {
	var e Epoch
	if found, err := load(state, key(tagWelcome), e.fields); found || err != nil || len(welcome) == 0 {
		return e, err
	}
	if err := codec.Decode(welcome, e.fields); err != nil {
		return e, fmt.Errorf("read the cluster's welcome (do all nodes run the same release?): %w", err)
	}
	var b kv.Batch
	b.Put(key(tagWelcome), welcome)
	return e, writeSynced(state, &b)
}

// Epoch returns the newest epoch that this node knows.
func (h *Host) Epoch() Epoch {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.epoch.clone()
}

// EpochChanged returns a channel that is closed at the next change of epoch.
// Take it before reading the epoch.
func (h *Host) EpochChanged() <-chan struct{} {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.epochChanged.wait()
}

// Root returns the root quorum.
func (h *Host) Root() *Group { return h.root }

// Group returns a group that the epoch names, or nil.
func (h *Host) Group(id GroupID) *Group {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.group(id)
}

func (h *Host) group(id GroupID) *Group { return h.byID[id] }

// allGroups is for walking the groups without the lock.
func (h *Host) allGroups() []*Group {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.groups
}

// Settled reports whether, as far as this node knows, every group has a leader
// and the voters that the epoch names, and this node has caught up with it.
func (h *Host) Settled() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return !h.planPending() && !slices.ContainsFunc(h.groups, func(g *Group) bool { return !g.settled() })
}

// tick moves the host's only clock on.
func (h *Host) tick() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.now++
	h.tickLookout()
	h.tickObligation()
	h.tickStranded()
	for _, g := range h.groups {
		g.tick()
	}
	h.tickManager()
	h.tickInquests()
	h.tickRelay()
	if h.now%electionTicks == 0 {
		h.resubmit.fire()
	}
}

// stop ends all work, for the first reason that it is given.
func (h *Host) stop(err error) {
	if h.err == nil {
		h.err = err
		close(h.stopped)
	}
}

// await waits, without the lock, for a channel to be closed.
func (h *Host) await(ctx context.Context, event <-chan struct{}) error {
	select {
	case <-event:
		return nil
	case <-h.stopped:
		return h.err
	case <-ctx.Done():
		return ctx.Err()
	}
}
