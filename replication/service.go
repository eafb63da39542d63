// Package replication moves blobs between nodes. It makes new blobs durable on
// a majority before their recipe may commit, fetches the ones that a reader
// lacks, and keeps on each node what that node owes the cluster or has pinned.
//
// Blobs travel by two ways. A writer pushes them through a sender, one for each
// holder, which asks before it sends. Everything else pulls, through flights:
// reads, read-ahead, and the followers that trail the committed log.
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
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication/internal/blobpb"
)

var (
	// ErrLost reports that every holder answered, and nobody has a good copy.
	ErrLost = errors.New("no node has a good copy")
	// ErrUnreachable reports that no copy was found, but a holder was not heard.
	ErrUnreachable = errors.New("no node with a copy can be reached")
)

const (
	defaultTimeout = 30 * time.Second
	// pollInterval is how often a waiter looks at what sends no signal: the
	// state of a link, and the membership.
	pollInterval = 50 * time.Millisecond
)

// Config is what a Service works with.
type Config struct {
	Self    ident.Node
	Store   *blobstore.Store
	Mesh    *transport.Mesh
	Replica *meta.Replica
	// Disk is a directory of the service's own, on the same device as Store.
	Disk disk.FS
	// Members is called often. It returns the zero value until it knows.
	Members func() Members
	// CacheBytes is the bound that Store was opened with.
	CacheBytes int64
	// Timeout is how long a read waits for a holder to send anything.
	Timeout time.Duration
	// These limit the blobs that leave and reach the node. Zero is no limit.
	UploadBytesPerSecond, DownloadBytesPerSecond int64

	Log *slog.Logger
}

// Members are the nodes of the cluster, by what they owe it.
type Members struct {
	// Voters are those of whom a majority must hold a blob.
	Voters []ident.Node
	// Holders keep every blob: the voters, and those about to be.
	Holders []ident.Node
	// Others have only what they use.
	Others []ident.Node
}

func (m Members) majority() int { return len(m.Voters)/2 + 1 }

func (m Members) holds(node ident.Node) bool { return slices.Contains(m.Holders, node) }

// Service is one node's part in replication.
type Service struct {
	config Config
	store  *blobstore.Store

	life  context.Context // ends with Run
	end   context.CancelFunc
	tasks sync.WaitGroup

	mu    sync.Mutex
	peers map[ident.Node]*peer

	upload, download limit

	writers    writers
	flights    flights
	prefetches prefetches
	unstored   unstored
	pins       pins
	held       *follower // keeps every version, on a holder
	pinned     *follower // keeps what is under a pin

	drained   signal        // some sender's backlog has shrunk
	cacheGrew chan struct{} // wakes the trimmer
	// evicting is held to evict, and to keep evictions away while the Pinned
	// marks are being rebuilt.
	evicting   sync.Mutex
	usesUnsent atomic.Bool // some blob was marked Unsent since the start
	lastWrite  moment      // when a writer, here or elsewhere, last stored blobs here
	slowPush   moment      // when a push to this node was last seen to be slow, but moving
}

// New loads the service's saved state and registers it with the mesh.
func New(config Config) (*Service, error) {
	config.Timeout = cmp.Or(config.Timeout, defaultTimeout)
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	s := &Service{config: config, store: config.Store, peers: map[ident.Node]*peer{}, cacheGrew: make(chan struct{}, 1)}
	s.life, s.end = context.WithCancel(context.Background())
	s.flights.byBlob = map[chunk.Hash]*flight{}
	s.prefetches.queued, s.prefetches.repaired = map[chunk.Hash]bool{}, map[chunk.Hash]bool{}
	s.writers.last = map[ident.Node]time.Time{}
	s.upload, s.download = newLimit(config.UploadBytesPerSecond), newLimit(config.DownloadBytesPerSecond)
	s.held = &follower{s: s, file: "held.cursor", active: s.isHolder, keep: s.keepHeld}
	s.pinned = &follower{s: s, file: "pinned.cursor", active: func() bool { return true }, keep: s.keepPinned}
	if err := config.Disk.MkdirAll("."); err != nil {
		return nil, err
	}
	if err := errors.Join(s.held.load(), s.pinned.load(), s.loadPins()); err != nil {
		return nil, err
	}
	blobpb.RegisterBlobsServer(config.Mesh, server{s: s})
	return s, nil
}

// Run does the background work until ctx ends. When it returns, every
// transfer that the service started has stopped.
func (s *Service) Run(ctx context.Context) error {
	for _, task := range []func(){s.held.run, s.pinned.run, s.tendPins, s.trim} {
		s.spawn(task)
	}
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

func (s *Service) isHolder() bool { return s.config.Members().holds(s.config.Self) }

// Sync makes durable, on this node, every blob that was Put before the call.
func (s *Service) Sync() error { return s.store.Sync() }

func blobError(blob chunk.Hash, err error) error { return fmt.Errorf("blob %s: %w", blob, err) }
