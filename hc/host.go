package hc

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/wait"
)

// ErrStopped is returned by calls on a host whose Run has ended.
var ErrStopped = errors.New("the node is shutting down")

// ErrContainerRemoved is returned by calls on a group that has left the epoch.
var ErrContainerRemoved = errors.New("the container has been removed")

// ErrNodeRemoved ends the Run of a node that has left the epoch.
var ErrNodeRemoved = errors.New("this node has been removed from the cluster: join again with an empty data directory")

// Host runs this node's replicas of all groups.
type Host struct {
	self       ident.Node
	edge       bool
	log, state *kv.DB
	network    Network
	machine    func(GroupID) Machine
	readable   func([]byte) bool  // nil means all
	follows    func(GroupID) bool // nil means all
	logBytes   int64
	logger     *slog.Logger
	uptime     func() time.Duration
	root       *Group

	pairing    uint64 // see checkPairing
	appendBell wait.Bell

	ignoreTombstones bool // lets a simulation show that it would notice

	enacting sync.Mutex // is held, before mu, to open groups or to change the epoch

	mu                          sync.Mutex
	now                         uint64   // in ticks
	groups                      []*Group // in the order of opening; its elements are never overwritten
	byID                        map[GroupID]*Group
	epoch                       Epoch // the newest known, which may be ahead of cluster's
	cluster                     cluster
	epochChanged, tokensChanged wait.Signal
	resubmit                    wait.Signal
	appends                     []appendJob
	applies, fetches, chores    queue
	lingerers                   queue
	lookout                     lookout
	manager                     manager
	relay                       delegation
	obligation                  obligation
	reconsidering, reconsidered uint64 // how often Reconsider has been called, and heeded
	wasStranded                 bool   // at the last tick
	dumps                       int    // snapshots being sent
	quietUntil                  uint64 // no complaint about a peer is logged before this tick
	resigned                    bool   // it is about to stop, and wants to lead nothing
	err                         error  // why the host stopped
	stopped                     chan struct{}
}

// Epoch returns the newest epoch that this node knows.
func (h *Host) Epoch() Epoch {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.epoch.clone()
}

// EpochChanged returns a channel that is closed at the next change of epoch, or
// when a container has come to be followed. Take it before reading the epoch.
func (h *Host) EpochChanged() <-chan struct{} {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.epochChanged.Next()
}

// Root returns the root quorum.
func (h *Host) Root() *Group { return h.root }

// Group returns a group that the epoch names and this node follows, or nil.
func (h *Host) Group(id GroupID) *Group {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.group(id)
}

func (h *Host) group(id GroupID) *Group { return h.byID[id] }

// Settled reports whether, as far as this node knows, every group that it follows
// has a leader and the voters that the epoch names, and it has caught up with it.
func (h *Host) Settled() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return !h.planPending() && h.reconsidered == h.reconsidering &&
		!slices.ContainsFunc(h.groups, func(g *Group) bool { return !g.settled() })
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
		h.resubmit.Raise()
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
