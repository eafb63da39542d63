// Package ledger runs state machines on a log that is kept in buckets, as hc does on one
// that nodes keep.
//
// There is no leader. A node gathers its commands (queue.go), offers them for the slot after
// the last that it has, and applies whatever was chosen there (run.go, apply.go). It hears
// of other nodes' slots by asking. Whoever writes also publishes a snapshot when that pays
// (publish.go), and a node that needs slots which are gone installs one (snapshot.go).
//
// The buckets are the only log. A crash takes the state back to some earlier slot, and the
// rest is read again.
package ledger

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/cpaxos"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/uptime"
	"github.com/fluidfs/fluidfs/internal/wait"
)

// Errors of a ledger's own.
var (
	ErrBusy    = errors.New("too many changes are waiting for the buckets: see fluidctl status")
	ErrStopped = errors.New("the node no longer follows the buckets")
	ErrTwin    = errors.New("another copy of this data directory has written to the buckets, so this one must not: " +
		"copy out what it has not synced, and mount again with a new data directory")
)

// Tag says which machine a command is for. Each has keys of its own.
type Tag uint8

// The tags are part of the stored format. Machines advance from the last to the first, so
// the container never shows what the others have yet to hear of.
const (
	tagLedger Tag = iota // see book.go
	Container
	Members
	Packs

	tagCount
)

// Machine is what a ledger drives. Its indexes count the commands of all machines.
type Machine = hc.Applier

// Rules is a Machine that keeps nothing in memory. Its state is read through its Part.
type Rules func(tx kv.Store, index uint64, command []byte) error

// Apply implements Machine.
func (r Rules) Apply(tx kv.Store, index uint64, command []byte) error { return r(tx, index, command) }

// Advance implements Machine.
func (Rules) Advance(state kv.Snapshot, _ uint64, _ bool) error {
	state.Release()
	return nil
}

// Config is what a ledger is made of.
type Config struct {
	Log *cpaxos.Log
	// State has the machines' keys. Those that begin with an upper-case letter are the caller's.
	State *kv.DB
	// Machines needs one for each tag that the log has commands for.
	Machines map[Tag]Machine
	// Writer is this node's id, or zero while it has none. Only one data directory may use it.
	Writer uint64

	Uptime func() time.Duration // the system's if nil
	Logger *slog.Logger

	snapshotWeight uint64 // minSnapshotWeight if zero
}

// Ledger is a node's replica of the log. It is safe for concurrent use.
type Ledger struct {
	cfg     Config
	parts   [tagCount]Part
	wake    wait.Bell // there may be something to append, or to read
	stopped chan struct{}

	mu        sync.Mutex
	head      head // only Run changes it
	published publication
	queue     queue
	asked     *round // nil unless somebody waits for a look at the end that has yet to begin
	checked   bool
	checkedAt time.Duration // all that had committed by then is applied
	err       error         // of the last request, or what has stopped the ledger
	repairErr error

	publishing  chan struct{} // closed when the snapshot that is on its way is done with, or nil
	republishAt time.Duration
}

// round is the barriers that one look at the log's end answers.
type round struct{ passed chan struct{} }

// Open shows the machines the state as it is on disk. It sends no request.
func Open(cfg Config) (*Ledger, error) {
	if cfg.Logger = cmp.Or(cfg.Logger, slog.Default()); cfg.Uptime == nil {
		cfg.Uptime = uptime.New()
	}
	cfg.snapshotWeight = cmp.Or(cfg.snapshotWeight, minSnapshotWeight)
	l := &Ledger{cfg: cfg, wake: wait.NewBell(), stopped: make(chan struct{})}
	for tag := range tagCount {
		l.parts[tag] = Part{l: l, tag: tag, machine: cfg.Machines[tag], changed: make(chan struct{})}
	}
	l.parts[tagLedger].machine = book{l}
	if err := load(cfg.State, headKey, l.head.code); err != nil {
		return nil, err
	}
	return l, l.advance(everyTag, false)
}

// Part returns one machine's side of the log.
func (l *Ledger) Part(tag Tag) *Part { return &l.parts[tag] }

// Barrier returns once all that had committed is applied on this node. While the buckets
// are out of reach it waits. Calls that overlap share their requests.
func (l *Ledger) Barrier(ctx context.Context) error { return l.await(ctx, l.ask().passed) }

func (l *Ledger) ask() *round {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.asked == nil {
		l.asked = &round{make(chan struct{})}
		l.wake.Ring()
	}
	return l.asked
}

func (l *Ledger) await(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-l.stopped:
		return l.Status().Err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Status is what a node knows of the log without asking.
type Status struct {
	Slot, Index uint64 // the last that are applied
	Snapshot    uint64 // the slot of the last that is known to be published
	Overdue     bool   // the next should have come long ago
	Queued      int    // commands that have yet to commit

	// If Checked, all that had committed Age ago is applied.
	Checked bool
	Age     time.Duration

	Err       error // why the last request failed, or Run has returned
	RepairErr error // why some bucket may still lack part of the log
}

// Status sends no request.
func (l *Ledger) Status() Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	return Status{
		Slot: l.head.at.Slot(), Index: l.head.index, Snapshot: l.published.slot, Queued: len(l.queue.list),
		Checked: l.checked, Age: l.cfg.Uptime() - l.checkedAt, Err: l.err, RepairErr: l.repairErr,
		Overdue: l.snapshotsDue() >= overdueShare,
	}
}
