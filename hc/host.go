package hc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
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

	// Advance hands over the state after everything through index, which the
	// machine releases. It is called once while the group opens, after each
	// batch of Applies, and (restored) after a snapshot replaced the state.
	// It never runs at the same time as Apply. The state at opening may be empty
	// or old: a Barrier brings it up to date.
	Advance(state kv.Snapshot, index uint64, restored bool) error
}

// Config describes a Host.
type Config struct {
	Self       ident.Node
	Log, State *kv.DB // shared by all groups, and used by nothing else
	Network    Network

	// Welcome comes from Admit. A joiner needs it the first time that it opens.
	Welcome []byte

	// Machine returns a subquorum's machine. It is called once for each.
	Machine func(GroupID) Machine

	// LogBytes is how much of each group's log is kept; zero means 64 MiB.
	LogBytes int64

	Management Management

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
	root       *Group

	appendBell, applyBell, fetchBell, upkeepBell bell

	mu           sync.Mutex
	now          uint64   // in ticks
	groups       []*Group // in the order of opening; only ever appended to
	epoch        Epoch    // the newest known, which may be ahead of cluster's
	cluster      cluster
	epochChanged signal
	resubmit     signal
	appends      []appendJob
	manager      manager
	relay        delegation
	dumps        int    // snapshots being sent
	quietUntil   uint64 // no complaint about a peer is logged before this tick
	resigned     bool   // it is about to stop, and wants to lead nothing
	err          error  // why the host stopped
	stopped      chan struct{}
}

// Open loads a host from databases that were founded, or from a welcome.
func Open(cfg Config) (*Host, error) {
	if err := prepare(cfg.Log, cfg.State); err != nil {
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
		appendBell: newBell(),
		applyBell:  newBell(),
		fetchBell:  newBell(),
		upkeepBell: newBell(),
		stopped:    make(chan struct{}),
		manager:    newManager(cfg.Management),
	}
	if !validNode(h.self) {
		return nil, errNotMember
	}
	if h.root, err = h.openGroup(rootQuorum, rootMachine{h}); err != nil {
		return nil, err
	}
	if err := h.adopt(welcome); err != nil {
		return nil, err
	}
	self, found := h.epoch.Node(h.self)
	if !found {
		return nil, fmt.Errorf("%w: join again with an empty data directory", errNotMember)
	}
	if h.err != nil {
		return nil, h.err
	}
	h.edge = self.Edge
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

// adopt makes e the current epoch if it is newer, once its groups are open.
// Only the root's machine and Open call it, so it never runs twice at once.
func (h *Host) adopt(e Epoch) error {
	if e.Number <= h.epoch.Number {
		return nil
	}
	for _, s := range e.Containers {
		if h.Group(s.ID) == nil {
			if _, err := h.openGroup(s.ID, h.machine(s.ID)); err != nil {
				return err
			}
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.epoch = e
	h.epochChanged.fire()
	for _, g := range h.groups {
		g.named = e.voters(g.id)
		g.drive(nil)
	}
	return nil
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

func (h *Host) group(id GroupID) *Group {
	if i := slices.IndexFunc(h.groups, func(g *Group) bool { return g.id == id }); i >= 0 {
		return h.groups[i]
	}
	return nil
}

// allGroups is for the steps, which walk the groups without the lock.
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
	return !slices.ContainsFunc(h.groups, func(g *Group) bool { return !g.settled() })
}

// tick moves the host's only clock on.
func (h *Host) tick() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.now++
	for _, g := range h.groups {
		g.drive(g.tick)
	}
	h.tickManager()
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
