// Package replication moves blobs between nodes. It makes new blobs durable on
// their holders before their recipe may commit, fetches the ones that a reader
// lacks, and keeps on each node what that node owes the cluster or has pinned.
//
// A node has one Service, with one store and one set of connections, and a Container
// for each container: its members, its events and its volume are its own.
//
// Blobs travel by two ways. A writer pushes them through a sender, one for each
// holder, which asks before it sends. Everything else pulls, through flights:
// reads, read-ahead, and the followers that trail the committed log, carrying
// for other nodes' uncommitted ops, rebuilding, and reconciling with a peer.
//
// In a directory on buckets, those take the place of the other nodes: see keepers.
//
// It is a part of FluidFS's implementation and is not offered to other
// programs: it may change in any release.
package replication

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/meter"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

var (
	// ErrLost reports that every core node answered, and nobody has a good copy.
	ErrLost = errors.New("no node has a good copy")
	// ErrUnreachable reports that no copy was found, but a core node was not heard.
	ErrUnreachable = errors.New("no node with a copy can be reached")
	// ErrOffline is what an eventual node's readers get instead, and without the wait.
	ErrOffline = errors.New("the content is not on this node, and no node that has it can be reached: reconnect, and pin what is needed offline")
	// ErrOverBudget reports that Carry would have had to take on too much.
	ErrOverBudget = errors.New("the content is too large to carry now")
)

const (
	defaultTimeout    = 30 * time.Second
	defaultCarryBytes = 4 << 30
	// pollInterval is how often a waiter looks at what sends no signal: the
	// state of a link, and the membership.
	pollInterval = 50 * time.Millisecond
)

// Config is what a Service works with.
type Config struct {
	Self   ident.Node
	Store  *blobstore.Store
	Mesh   *transport.Mesh
	Forest *meta.Forest
	// Buckets, if set, take the place of other nodes, and of Mesh, Nodes and Members.
	Buckets *Buckets
	// Disk is a directory of the service's own, on the same device as Store.
	Disk disk.FS
	// Reserve, if not nil, is the same directory for what has to be written on a full disk.
	Reserve disk.FS
	// These are called often, and return the zero value until they know. See
	// also MembersChanged.
	Nodes   func() Nodes
	Members func(ident.Container) Members
	// CacheBytes is the bound that Store was opened with. See also Tune.
	CacheBytes int64
	// Timeout is how long a read waits for a holder to send anything.
	Timeout time.Duration
	// Eventual says that reads and writes do not wait for nodes that are out of reach.
	Eventual bool
	// View reads a container as the mount shows it, with ops that have yet to commit.
	// It is nil if the mount shows none. See also Container.Moved.
	View func(ident.Container, func(meta.Tree) error) error
	// Follows says which containers this node has or will have a replica of. Nil is all.
	Follows func(ident.Container) bool
	// CarryBytes bounds the content that is kept for other origins' uncommitted ops.
	CarryBytes int64
	// These limit the blobs that leave and reach the node. Zero is no limit.
	UploadBytesPerSecond, DownloadBytesPerSecond int64

	Meter *meter.Meter
	Log   *slog.Logger
}

// Nodes are all those of the cluster.
type Nodes struct {
	// Core nodes may have been holders, and then have kept their copies.
	Core []ident.Node
	// Edges have only what they use.
	Edges []ident.Node
	// Leaving are those of either kind that are being removed.
	Leaving []ident.Node
}

func (n Nodes) all() []ident.Node { return slices.Concat(n.Core, n.Edges) }

// Service is one node's part in replication.
type Service struct {
	config  Config
	store   *blobstore.Store
	keepers keepers
	// view is the tree as the user sees it, which on a strong node is the forest itself.
	view *meta.Forest

	life  context.Context // ends with Run
	end   context.CancelFunc
	tasks sync.WaitGroup

	mu    sync.Mutex
	peers map[ident.Node]*peer
	// finds has, for a container, the last core node that had what its holders lacked.
	finds map[ident.Container]find

	attaching  sync.Mutex
	running    bool
	containers map[ident.Container]*Container

	cacheBytes       atomic.Int64
	upload, download limit
	collections      collections
	securing         securing

	writers    writers
	flights    flights
	prefetches prefetches
	unstored   unstored
	pins       pins
	moves      moves
	unsent     unsent
	mender     mender
	triage     triage
	scrubber   scrubber
	// background has a place for each fetch that followers, all together, may have under way.
	background chan struct{}

	drained   wait.Signal   // some sender's backlog has shrunk
	regrouped wait.Signal   // MembersChanged has been called
	cacheGrew chan struct{} // wakes the trimmer
	// evicting is held to evict, and to keep evictions away while the Pinned
	// marks are being rebuilt.
	evicting  sync.Mutex
	started   moment
	lastWrite moment // when a writer, here or elsewhere, last stored blobs here
	slowPush  moment // when a push to this node was last seen to be slow, but moving
}

// New loads the service's saved state and registers it with the mesh.
func New(config Config) (*Service, error) {
	config.Timeout = cmp.Or(config.Timeout, defaultTimeout)
	config.CarryBytes = cmp.Or(config.CarryBytes, defaultCarryBytes)
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	s := &Service{config: config, store: config.Store, peers: map[ident.Node]*peer{}, cacheGrew: make(chan struct{}, 1)}
	s.containers, s.finds = map[ident.Container]*Container{}, map[ident.Container]find{}
	if s.view = config.Forest; config.View != nil {
		s.view = config.Forest.Through(config.View)
	}
	s.started.note()
	s.background = make(chan struct{}, backgroundStreams)
	s.life, s.end = context.WithCancel(context.Background())
	s.flights.byBlob = map[chunk.Hash]*flight{}
	s.prefetches.queued = map[chunk.Hash]bool{}
	s.writers.last = map[ident.Node]time.Time{}
	s.cacheBytes.Store(config.CacheBytes)
	s.upload = newLimit(config.UploadBytesPerSecond).metered(config.Meter, meter.Sent)
	s.download = newLimit(config.DownloadBytesPerSecond).metered(config.Meter, meter.Received)
	if err := config.Disk.MkdirAll("."); err != nil {
		return nil, err
	}
	if err := errors.Join(s.loadUnsent(), s.loadPins(), s.loadCollection(), s.scrubber.load(s)); err != nil {
		return nil, err
	}
	if config.Buckets != nil {
		return s, s.useBuckets(config.Buckets)
	}
	s.keepers = nodeKeepers{s}
	blobpb.RegisterBlobsServer(config.Mesh, server{s: s})
	blobpb.RegisterAuditServer(config.Mesh, auditServer{s: s})
	return s, nil
}

// Run does the background work until ctx ends. When it returns, every
// transfer that the service started has stopped.
func (s *Service) Run(ctx context.Context) error {
	s.started.note() // again, since the mesh starts about now
	s.attaching.Lock()
	s.running = true
	for _, c := range s.containers {
		c.follow()
	}
	s.attaching.Unlock()
	s.spawn(s.tendPins)
	s.spawn(s.trim)
	s.spawn(s.keepers.tend)
	s.spawn(s.keepMended)
	s.spawn(s.scrubber.run)
	<-ctx.Done()
	s.mu.Lock()
	s.end()
	s.mu.Unlock()
	s.tasks.Wait()
	return nil
}

// spawn starts a task that Run waits for, and that must end with s.life. Once
// that has ended nobody waits, but the task still runs, to fail its callers.
func (s *Service) spawn(task func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.life.Err() == nil {
		s.tasks.Go(task)
	} else {
		go task()
	}
}

// members returns nobody for no container.
func (s *Service) members(id ident.Container) Members {
	if id == 0 {
		return Members{}
	}
	return s.config.Members(id)
}

func (s *Service) follows(id ident.Container) bool {
	return s.config.Follows == nil || s.config.Follows(id)
}

func blobError(blob chunk.Hash, err error) error { return fmt.Errorf("blob %s: %w", blob, err) }
