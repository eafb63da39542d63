package hc

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/uptime"
	"github.com/fluidfs/fluidfs/internal/wait"
)

const defaultLogBytes = 64 << 20

// Machine is the state machine of one group.
type Machine interface {
	Applier

	// Failover runs the first entry of a generation that a failover has begun,
	// which the epoch named. The generation is below 2^24, and above any that the
	// log has ever been in, on any node. An error stops the host.
	Failover(tx kv.Store, index, generation, epoch uint64) error
}

// Applier is a deterministic state machine, as any log drives it.
type Applier interface {
	// Apply runs one committed command. An error is a storage failure and
	// stops the host; a command that is refused or malformed is not an error.
	// No key or value may be larger than 3 MiB.
	Apply(tx kv.Store, index uint64, command []byte) error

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
	Self    ident.Node
	Network Network

	// Log and State are shared by all groups. Keys of State that begin with an
	// upper-case letter are the caller's: a host never touches them.
	Log, State *kv.DB

	// Welcome comes from Admit. A joiner needs it the first time that it opens,
	// and must not give it again once Open has succeeded: it is what tells new
	// databases from emptied ones.
	Welcome []byte

	// Machine returns a container's machine. It is called once for each, before
	// Host.Group knows the container.
	Machine func(GroupID) Machine

	// Readable says whether the containers' machines know a command's format. Another
	// node's proposal that they do not know is dropped. Nil means that they know all.
	Readable func(command []byte) bool

	// Follows says whether an edge wants a container. Nil means all, and a core
	// node follows all; every node follows the top one. It is asked about those
	// that are not open, at each epoch and after Reconsider, and may call the host.
	//
	// A container that is open stays so. One that is no longer wanted at the next
	// Open keeps what is stored of it, and goes on from there if it is wanted again.
	Follows func(GroupID) bool

	// LogBytes is how much of each group's log is kept; zero means 64 MiB.
	LogBytes int64

	Management Management

	// Uptime is a clock that runs on while the process is stopped or the machine
	// is suspended. Nil means the kernel's.
	Uptime func() time.Duration

	Logger *slog.Logger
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
		readable:   cfg.Readable,
		follows:    cfg.Follows,
		logBytes:   cmp.Or(cfg.LogBytes, defaultLogBytes),
		logger:     cmp.Or(cfg.Logger, slog.Default()),
		uptime:     cfg.Uptime,
		appendBell: wait.NewBell(), lingerers: newQueue(),
		pairing: pairing,
		byID:    map[GroupID]*Group{},
		applies: newQueue(),
		fetches: newQueue(),
		chores:  newQueue(),
		lookout: newLookout(),
		stopped: make(chan struct{}),
		manager: newManager(cfg.Management),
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
