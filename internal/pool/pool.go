// Package pool keeps a node's eventual ops until they commit: its own, and those
// that it carries for others.
//
// An op enters a container's pool from the mount (issue.go) or from a peer
// (exchange.go). An own op may leave the node once it is synced, blobs first
// (sync.go). Any node that reaches the quorum proposes what it has (carrier.go),
// and drops what the log has applied (sweep.go). Meanwhile an eventual mount shows
// the committed state with the pool laid over it (view.go, rebuild.go).
//
// Pools are in the database of the committed states, of which a power loss leaves a
// prefix. So no op is durable without the state that it saw, and none is dropped
// before the state that has it is durable.
package pool

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// MaxOwnOps is how many of a node's own ops may wait in one container.
const MaxOwnOps = 2_000_000

// limits bound one pool. The blob store bounds the content that is carried.
type limits struct {
	ownOps, carriedOps, carriedRecordBytes int64
	viewBytes                              int   // in memory
	slowViewOps                            int64 // a view of so many is too slow to rebuild for each op
}

var defaultLimits = limits{ownOps: MaxOwnOps, carriedOps: 250_000, carriedRecordBytes: 256 << 20, viewBytes: 2 << 20, slowViewOps: 2048}

// ErrGone reports a pool that has been closed or erased, or has no state yet.
var ErrGone = errors.New("the container is not open on this node")

// Blobs is what a pool needs of a replication.Container.
type Blobs interface {
	Claim(ctx context.Context, op meta.OpID, need replication.Need) (complete bool, err error)
	Sync() error
	Secure(ctx context.Context, needs []replication.Need, progress func()) (replication.Receipt, error)
	Moved(ino meta.Ino)
}

// Log is what a pool needs of an hc.Group.
type Log interface {
	Propose(command []byte)
	LeaderChanged() <-chan struct{}
	Progress() hc.Progress
}

// Config describes one container's pool. Any of its functions may be nil.
type Config struct {
	Container ident.Container
	Blobs     Blobs
	Clock     *meta.Clock
	Now       func() time.Time // stamps files

	// View guards what Pool.View reads, and is taken after the pool's own lock.
	// Without it the pool keeps no view.
	View *sync.RWMutex
	// Changed is called, with View locked, when the view has changed other than by
	// own ops that did as foreseen.
	Changed func()
	// Settled is told of each own op that was answered, and then refused or forked.
	// After a crash it may be told again.
	Settled func(meta.Op, meta.Outcome)
	// Progress is called as ops commit, and as their blobs travel.
	Progress func()
	// MaySkip reports whether to stop waiting for ops that a failover has lost.
	MaySkip func() bool
}

func (c *Config) setDefaults() {
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.Changed == nil {
		c.Changed = func() {}
	}
	if c.Settled == nil {
		c.Settled = func(meta.Op, meta.Outcome) {}
	}
	if c.Progress == nil {
		c.Progress = func() {}
	}
	if c.MaySkip == nil {
		c.MaySkip = func() bool { return true }
	}
}

// Pool is the uncommitted eventual ops of one container. It is safe for concurrent use.
type Pool struct {
	set  *Set
	cfg  Config
	db   *kv.DB
	id   ident.Container
	self ident.Node

	used     wait.Bell // there has been something to do
	issued   wait.Bell // there is something to sync
	urgent   wait.Bell // and somebody is waiting
	untidy   wait.Bell // there may be something to drop, or to rebuild
	loadable wait.Bell // there may be something to propose

	syncing sync.Mutex // held through a Sync, and taken before mu

	mu       sync.Mutex
	closed   bool
	state    *kv.Shared // nil before the first Advance, and once closed
	forte    meta.Forte // of the state
	sealed   bool
	runs     map[ident.Node]run
	ledger   ledger
	synced   uint64 // the last own op that may leave
	linger   linger
	listed   Vector // the foreign ops that own ones are known to follow
	callers  map[uint64]chan<- meta.Outcome
	outcomes map[uint64]meta.Outcome // of own ops that have committed, until they are reported
	stall    *stall
	changed  chan struct{} // nil while nobody listens

	view    *view    // changing it takes cfg.View too, so either lock is enough to read it
	news    uint64   // counts what a view can take in only by being rebuilt
	garbage []uint64 // editions of views that are done with
}

// stall is a reason why own ops cannot move for the present.
type stall struct{ err error }

// Open reads a container's pool, less what a crash has left incomplete.
func (s *Set) Open(cfg Config) (*Pool, error) {
	cfg.setDefaults()
	p := &Pool{
		set: s, cfg: cfg, db: s.opts.DB, id: cfg.Container, self: s.opts.Self,
		used: wait.NewBell(), issued: wait.NewBell(), urgent: wait.NewBell(), untidy: wait.NewBell(), loadable: wait.NewBell(),
		runs: map[ident.Node]run{}, listed: Vector{},
		callers: map[uint64]chan<- meta.Outcome{}, outcomes: map[uint64]meta.Outcome{},
	}
	if err := p.load(); err != nil {
		return nil, err
	}
	if err := p.recoverTail(); err != nil {
		return nil, err
	}
	return p, nil
}

// Run does the pool's background work until ctx ends, or the disk fails.
func (p *Pool) Run(ctx context.Context, log Log) error {
	if err := p.used.Wait(ctx); err != nil {
		return err
	}
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return p.keepSynced(ctx) })
	g.Go(func() error { return p.tidy(ctx) })
	g.Go(func() error { return p.carry(ctx, log) })
	return g.Wait()
}

func (p *Pool) ring(b wait.Bell) {
	b.Ring()
	p.used.Ring()
}

// Close makes the pool durable. Run must have returned.
func (p *Pool) Close() error {
	err := p.Sync()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.shut()
	return err
}

// Erase closes the pool and deletes it. Run must have returned.
func (p *Pool) Erase() error {
	p.syncing.Lock()
	defer p.syncing.Unlock()
	p.mu.Lock()
	p.shut()
	var b kv.Batch
	for origin := range p.runs {
		b.Delete(runs.key(p.id, uint64(origin)))
	}
	b.Put(erasures.key(p.id), nil)
	clear(p.runs)
	p.ledger.unshared = tally{}
	p.mu.Unlock()
	if err := p.db.Write(&b); err != nil {
		return err
	}
	return errors.Join(p.db.Sync(), p.set.finishErasure(p.id))
}

func (p *Pool) shut() {
	p.closed = true
	p.set.leave(p)
	if p.state != nil {
		p.state.Release()
		p.state = nil
	}
	if p.view != nil {
		p.show(nil)
	}
	for _, caller := range p.callers {
		close(caller)
	}
	clear(p.callers)
	p.signal()
}
