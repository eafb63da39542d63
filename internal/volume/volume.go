// Package volume is files as users see them: handles, dirty data, and the one
// way that every change takes.
//
// A change becomes an op and enters the outbox (submit.go). The outbox is synced
// and shipped in order, blobs first (ship.go), and the log hands the op back to
// every node (machine.go). Under a write lease (lease.go) the caller is answered at
// the first of those steps, and otherwise at the last. File content gathers in a
// draft (draft.go) until it is published as such an op (publish.go). Reads come
// from the view (look.go), and may be cached until a recall (recall.go).
//
// That is a strong mount. An eventual one takes the same way, but queues its ops in a
// pool, answers at once, and reads the pool's tentative view. A strong one whose log has
// no leader does without leases. The seam is mode.go.
// Programs that do not mount come in by path (paths.go), and then take the same way.
//
// The Volume has what the kernel knows of: files, drafts, pages and listings. Each
// Container has what its log knows of: an outbox, a view and leases. A call finds
// its container by an inode number (route.go), and a file keeps its number when it is
// renamed into another (transfer.go).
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
	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/sla"
	"github.com/fluidfs/fluidfs/internal/uptime"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// Errors that are not a meta.Refusal, a full disk or a lost blob.
var (
	ErrTimeout = errors.New("no quorum answered in time: check that most core nodes, or most buckets, are up and in reach")
	ErrForked  = errors.New("another node got in first, so changes made here are kept as a conflict copy: see fluidctl conflicts")
	ErrStopped = errors.New("the node is stopping")
	ErrTooBig  = errors.New("a file cannot be that long")
	ErrPastEnd = errors.New("no such place before the end of the file")
	ErrStale   = errors.New("the name now means another file: look it up again")
	ErrRescued = errors.New("changes made here had lost their place, as in a container that was removed, and are kept in a directory at the top of the tree")

	ErrNotFollowed = errors.New("this node does not follow that container: follow it, or use another node")
	ErrNotArrived  = errors.New("this node has not received that container yet: connect it to the cluster")
)

// Blobs is what a volume needs of a replication.Container.
type Blobs interface {
	chunk.Blobs
	pool.Blobs
	ReadAt(ctx context.Context, blob chunk.Hash, p []byte, off int64) error
	Prefetch(extents []chunk.Extent)
	AheadBytes() int64
	OpenBytes() int64
	Sent(ctx context.Context, needs []replication.Need)
	Reclaim(ctx context.Context, r, old chunk.Recipe) (complete bool, err error)
	Discard(blobs []chunk.Hash)
	ReleaseUnsent() error
}

// Log orders a container's commands, and hands them to its Apply and Advance.
type Log interface {
	// Its Propose may lose a command; LeaderChanged hints that it has.
	pool.Log
	// ProposePatiently may wait a little for the commands of other nodes.
	ProposePatiently(command []byte)
	// Barrier returns once all that had committed is applied on this node.
	Barrier(ctx context.Context) error
	// Freshness says how lately a barrier has passed; Refresh starts one, and does not wait.
	Freshness() hc.Freshness
	Refresh()
	// Removed is closed once the container is gone, and has had its last Advance.
	Removed() <-chan struct{}
	// Orphans returns the oldest of the commands that a failover has cut from it.
	Orphans(maxBytes int) (commands [][]byte, through uint64, err error)
	DropOrphans(through uint64) error
}

// Config is what a volume is made of.
type Config struct {
	Self   ident.Node
	Name   string  // this node's
	Disk   disk.FS // the outboxes' own directory
	Forest *meta.Forest
	Pools  *pool.Set

	Eventual bool // answer every call from this node alone
	// Leaderless says that each command costs money, and that the other nodes are seldom
	// running: so there are no sessions, and footholds are logged unasked. It rules out an SLA.
	Leaderless bool
	// SLA, if a mount that is not Eventual has one, lets its reads be weaker than strong.
	SLA sla.SLA
	// Follows reports whether a container is to be attached; all are if it is nil. It
	// must be true of those that are Waiting.
	Follows func(ident.Container) bool
	// FollowsSome says that Follows may be false of some.
	FollowsSome bool

	// Blobs is asked once for each container. Detach is told of each that has been
	// removed, before it leaves the forest.
	Blobs     func(ident.Container) (Blobs, error)
	Detach    func(ident.Container) error
	Timeout   time.Duration // how long a call waits without progress
	SyncClose bool          // answer only after the commit, even under the lease
	Log       *slog.Logger
	Now       func() time.Time     // stamps files; time.Now if nil
	Uptime    func() time.Duration // times leases; the system's if nil
}

// Volume is one node's access to the tree of containers. It is safe for concurrent use.
type Volume struct {
	cfg        Config
	roster     roster
	travellers travellers
	absences   absences
	frozen     frozenNumbers
	clock      meta.Clock
	files      fileTable
	hoards     sync.Map // of *hoard
	listings   listingCache
	edited     edited
	cache      atomic.Pointer[Cache]
	unreported unreported
	delivered  delivered
	rescues    atomic.Uint64 // how many there have been
	leaving    atomic.Bool
	moved      wait.Signal // some replica or tentative view has
	rollCalls  wait.Bell   // some container has one to answer
	stopped    chan struct{}

	// These are bounded for all containers together.
	records     recordCache
	nodes       nodeCache
	promised    atomic.Int64
	outboxBytes atomic.Int64
	dirtyBytes  atomic.Int64 // in the drafts' memory

	cuts       chan *file
	readAheads chan readAheadJob
	visits     chan *file // that are being read from their start
}

// New returns a volume with no containers. Calls wait until it runs.
func New(cfg Config) (*Volume, error) {
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	if cfg.Uptime == nil {
		cfg.Uptime = uptime.New()
	}
	if cfg.Follows == nil {
		cfg.Follows = func(ident.Container) bool { return true }
	}
	v := &Volume{
		cfg: cfg, stopped: make(chan struct{}), rollCalls: wait.NewBell(), cuts: make(chan *file, maxCuts),
		readAheads: make(chan readAheadJob, maxReadAheadJobs), visits: make(chan *file, maxVisits),
	}
	v.records.records, v.nodes.nodes = map[recordKey]cachedRecord{}, map[chunk.Hash][]byte{}
	if len(cfg.SLA) > 0 {
		v.delivered = make(delivered, len(cfg.SLA)+1)
	}
	v.absences.since = map[ident.Container]time.Time{}
	v.files.init(cfg.Eventual)
	v.listings.init()
	v.edited.ripe, v.edited.counts = wait.NewBell(), map[meta.Ino]int{}
	return v, v.roster.init(cfg.Disk, cfg.Pools)
}

// Run does the volume's background work until ctx ends, or its disk fails. For a
// moment after a container is attached, logs may return nil.
func (v *Volume) Run(ctx context.Context, logs func(ident.Container) Log) error {
	defer close(v.stopped)
	g, running := errgroup.WithContext(ctx)
	g.Go(func() error { return v.runContainers(running, g, logs) })
	for _, work := range []func(context.Context) error{v.tend, v.spillIdle, v.cutBehind, v.watchPages, v.dropStalePages, v.readAhead, v.answerRollCalls, v.volunteerFootholds, v.recutEdited} {
		g.Go(func() error { return work(running) })
	}
	if err := g.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}

// SetLeaving says whether the node is being removed. If so it answers for a change
// only once that has committed, so after a Sync nothing that it accepted can be lost.
// And it lets its leases run out, so that nobody has to wait for them afterwards.
func (v *Volume) SetLeaving(leaving bool) { v.leaving.Store(leaving) }

// Close makes the outboxes and pools durable. Run must have returned.
func (v *Volume) Close() (err error) {
	for _, c := range v.roster.all() {
		err = errors.Join(err, c.outbox.close(), c.pool.Close())
	}
	return err
}
