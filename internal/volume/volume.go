// Package volume is files as users see them: handles, dirty data, and the one
// way that every change takes.
//
// A change becomes an op and enters the outbox (submit.go). The outbox is synced
// and shipped in order, blobs first (ship.go), and the log hands the op back to
// every node (view.go). Under a write lease (lease.go) the caller is answered at
// the first of those steps, and otherwise at the last. File content gathers in a
// draft (draft.go) until it is published as such an op (publish.go). Reads come
// from the view (look.go), and may be cached until a recall (recall.go).
package volume

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// Errors that are not a meta.Refusal, a full disk or a lost blob.
var (
	ErrTimeout = errors.New("other nodes did not answer in time: check that most core nodes are up and can reach each other")
	ErrForked  = errors.New("another node got in first, so changes made here are kept as a conflict copy: see fluidctl conflicts")
	ErrStopped = errors.New("the node is stopping")
	ErrTooBig  = errors.New("a file cannot be that long")
	ErrPastEnd = errors.New("no such place before the end of the file")
)

// Blobs is what a volume needs of a replication.Service.
type Blobs interface {
	chunk.Blobs
	ReadAt(ctx context.Context, blob chunk.Hash, p []byte, off int64) error
	Prefetch(extents []chunk.Extent)
	AheadBytes() int64
	Sync() error
	Secure(ctx context.Context, needs []replication.Need, progress func()) (holders []ident.Node, err error)
	Reclaim(ctx context.Context, r, old chunk.Recipe) (complete bool, err error)
	ReleaseUnsent() error
}

// Log orders a container's commands, and hands them to the volume's Apply and Advance.
type Log interface {
	// Propose may lose a command; LeaderChanged hints that it has.
	Propose(command []byte)
	LeaderChanged() <-chan struct{}
	// Barrier returns once all that had committed is applied on this node.
	Barrier(ctx context.Context) error
}

// Config is what a volume is made of.
type Config struct {
	Self      ident.Node
	Name      string  // this node's
	Disk      disk.FS // the outbox's own directory
	Replica   *meta.Replica
	Blobs     Blobs
	Timeout   time.Duration // how long a call waits without progress
	SyncClose bool          // answer only after the commit, even under the lease
	Log       *slog.Logger
	Now       func() time.Time     // stamps files; time.Now if nil
	Uptime    func() time.Duration // times leases; the system's if nil
}

// Volume is one node's access to a container. It is safe for concurrent use.
type Volume struct {
	cfg        Config
	outbox     *outbox
	view       view
	beats      beats
	contention contention
	promises   promises
	listings   listingCache
	cache      atomic.Pointer[Cache]
	reach      reach
	files      fileTable

	// order is held to issue an op and to change the view, so that the view
	// takes ops in the order in which they will commit.
	order   sync.Mutex
	lastIno meta.Ino
	awaited []*ticket // in the outbox, and not in the view

	log      Log           // set before started is closed
	firstSeq uint64        // likewise
	started  chan struct{} // closed once the view is whole
	stopped  chan struct{}

	dirtyBytes atomic.Int64 // in all drafts' memory
	cuts       chan *file
	readAheads chan readAheadJob
	visits     chan meta.Ino // files that are being read from their start
}

// New opens a volume, and recovers its outbox. Calls wait until it runs.
func New(cfg Config) (*Volume, error) {
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	if cfg.Uptime == nil {
		cfg.Uptime = newUptime()
	}
	cfg.Blobs = &nodeCache{Blobs: cfg.Blobs, nodes: map[chunk.Hash][]byte{}}
	box, err := openOutbox(cfg.Disk, cfg.Blobs, cfg.Log)
	if err != nil {
		return nil, err
	}
	v := &Volume{
		cfg: cfg, outbox: box,
		started: make(chan struct{}), stopped: make(chan struct{}), cuts: make(chan *file, maxCuts),
		readAheads: make(chan readAheadJob, maxReadAheadJobs), visits: make(chan meta.Ino, maxVisits),
	}
	v.reach.lost, v.promises.broken, v.view.standing.changed = newBell(), newBell(), make(chan struct{})
	v.beats.init()
	v.files.init()
	v.listings.init()
	return v, nil
}

// Run does the volume's background work until ctx ends, or its disk fails.
func (v *Volume) Run(ctx context.Context, log Log) error {
	defer close(v.stopped)
	v.log = log
	g, running := errgroup.WithContext(ctx)
	for _, work := range []func(context.Context) error{
		v.start, v.outbox.keepSynced, v.ship, v.probe, v.keepSessions, v.answerRecalls,
		v.tend, v.spillIdle, v.cutBehind, v.watchPages, v.dropStalePages, v.readAhead,
	} {
		g.Go(func() error { return work(running) })
	}
	if err := g.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}

// start lets calls in. The replica is not synced as it goes, so after a crash it
// can be behind ops that have left the outbox; only once it has caught up do the
// two make a whole view, and say which numbers are unused.
func (v *Volume) start(ctx context.Context) error {
	if err := v.log.Barrier(ctx); err != nil {
		return err
	}
	if v.outbox.last() == nil {
		if err := v.cfg.Blobs.ReleaseUnsent(); err != nil {
			return err
		}
	}
	v.order.Lock()
	defer v.order.Unlock()
	for _, t := range v.outbox.pending() {
		if create, ok := t.op.Change.(*meta.Create); ok {
			v.lastIno = max(v.lastIno, create.Ino)
		}
		if !t.op.Ahead {
			v.awaited = append(v.awaited, t)
		}
	}
	overlay, late, err := v.replay(&v.view.state, v.view.standing.sessions)
	if err != nil {
		return err
	}
	v.view.mu.Lock()
	defer v.view.mu.Unlock()
	v.view.overlay, v.firstSeq = overlay, v.outbox.nextSeq()
	v.stand(v.view.standing.sessions, late)
	close(v.started)
	return nil
}

func (v *Volume) waitStarted(ctx context.Context) error {
	select {
	case <-v.started:
	case <-ctx.Done():
	}
	return ctx.Err()
}

// Close makes the outbox durable. Run must have returned.
func (v *Volume) Close() error { return v.outbox.close() }

// Backlog is the work that a node has accepted and that has not committed.
type Backlog struct {
	Ops        int
	Bytes      int64 // written by those ops
	DirtyFiles int   // changed and not yet closed
	CutOff     bool  // calls fail at once, for want of a quorum
}

// Backlog never waits for another node.
func (v *Volume) Backlog() Backlog {
	b := Backlog{DirtyFiles: len(v.files.dirty()), CutOff: v.reach.cutOff.Load()}
	for _, t := range v.outbox.pending() {
		b.Ops++
		b.Bytes += t.writtenBytes
	}
	return b
}

// Space returns the room for content on this node's disk, and the container's
// size. It never waits for another node.
func (v *Volume) Space() (space disk.Space, usage meta.Usage, err error) {
	if space, err = v.cfg.Disk.Space(); err != nil {
		return space, usage, err
	}
	err = v.cfg.Replica.Read(func(t meta.Tree) (err error) {
		usage, err = t.Usage()
		return err
	})
	return space, usage, err
}
