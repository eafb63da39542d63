// Package packs keeps blobs in buckets. It gathers them into packs, which are copied or
// erasure coded over the buckets and read by range. Which pack has a blob, and which
// bucket has a pack, is in the catalogue: a state machine on the directory's log.
//
// The nodes that share the buckets never meet, and any of them may sleep at any step.
// So objects never change, a pack's name is never used again, and all that is decided is
// decided by the order of the log. See sweep.go for why a collection takes nothing needed.
//
// It is a part of FluidFS's implementation and is not offered to other
// programs: it may change in any release.
package packs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

var (
	// ErrLost reports that every bucket answered, and they do not yield a blob.
	ErrLost = errors.New("no bucket has a good copy")
	// ErrUnreachable reports that a bucket which did not answer may make the difference.
	ErrUnreachable = errors.New("too few buckets can be reached")
)

// logTimeout is how long the log is waited for by those who can say that it is out of reach.
const logTimeout = 20 * time.Second

// Log orders the catalogue's commands, and has Apply run them.
type Log interface {
	// Commit returns once a command has been applied on this node. It may be applied more
	// than once and at any later time, also after an error.
	Commit(ctx context.Context, command []byte) error
	// Attach is Commit that does not wait. The command commits before any that this node
	// proposes afterwards, of the container too, or else neither does.
	Attach(command []byte) error
	// Barrier returns once all that had committed is applied on this node.
	Barrier(ctx context.Context) error
	// Read runs a brief function on one state, which is no older than the last.
	Read(func(kv.Reader) error) error
	// Changed returns a channel that is closed when the state next changes.
	Changed() <-chan struct{}
}

// Bucket is what a Store needs of a bucket.Member.
type Bucket interface {
	bucket.Store
	Incarnation(context.Context) (bucket.Incarnation, error)
	Check(context.Context) error
	Status() bucket.Status
}

// Config is what a Store works with.
type Config struct {
	Self    ident.Node
	Buckets []Bucket // by place
	// DataShards is how many of the buckets it takes to yield a pack. With one, each has a copy.
	DataShards int
	Log        Log
	// These return when so many bytes may be sent, or received. Nil is no limit.
	Upload, Download func(ctx context.Context, bytes int) error
	Logger           *slog.Logger
}

// Store is one node's way to the blobs in the buckets.
type Store struct {
	config Config
	log    Log
	sites  []*site
	packer packer
	calls  calls
	doubts doubts
	// packBytes is the size from which a pack is full.
	packBytes int

	life  context.Context // ends with Run
	end   context.CancelFunc
	mu    sync.Mutex // orders the start of a task with the end of life
	tasks sync.WaitGroup
}

// New makes no request.
func New(config Config) (*Store, error) {
	width, data := len(config.Buckets), config.DataShards
	if width > maxPlaces || data < 1 || data >= max(width, 2) || width == 0 {
		return nil, fmt.Errorf("packs cannot be cut into %d shards over %d buckets", data, width)
	}
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	s := &Store{config: config, log: config.Log, packBytes: fullPackBytes}
	s.life, s.end = context.WithCancel(context.Background())
	for place, b := range config.Buckets {
		s.sites = append(s.sites, &site{Bucket: b, s: s, place: place})
	}
	s.packer.init(s)
	s.doubts.woken = make(chan struct{}, 1)
	return s, nil
}

// Run fills in what the buckets lack until ctx ends. When it returns, every upload has stopped.
func (s *Store) Run(ctx context.Context) {
	s.tend(ctx)
	s.mu.Lock()
	s.end()
	s.mu.Unlock()
	s.tasks.Wait()
}

// spawn starts a task that must end with s.life. After that it still runs, to fail its callers.
func (s *Store) spawn(task func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.life.Err() == nil {
		s.tasks.Go(task)
	} else {
		go task()
	}
}

func (s *Store) all() places { return 1<<len(s.sites) - 1 }

func (s *Store) majority() int { return len(s.sites)/2 + 1 }

// durable reports whether a pack outlives as much as any write has to.
func (s *Store) durable(p pack) bool {
	return p.spare() >= min(s.majority()-1, len(s.sites)-s.config.DataShards)
}

func (s *Store) commit(ctx context.Context, c command) error {
	return s.log.Commit(ctx, encodeCommand(c))
}

// catchUp is Barrier that does not wait for ever, nor at all while most buckets are failing.
func (s *Store) catchUp(ctx context.Context) error {
	var failing []error
	for _, t := range s.sites {
		if err := t.Status().Err; err != nil {
			failing = append(failing, fmt.Errorf("%v: %w", t.Status().Address, err))
		}
	}
	if len(failing) >= s.majority() {
		return fmt.Errorf("%w: %v", ErrUnreachable, failing[0]) //nolint:errorlint // as below
	}
	ctx, cancel := context.WithTimeout(ctx, logTimeout)
	defer cancel()
	if err := s.log.Barrier(ctx); err != nil {
		return fmt.Errorf("%w: reading the log: %v", ErrUnreachable, err) //nolint:errorlint // its timeout is not the caller's
	}
	return nil
}

// Status is what the catalogue says of the buckets.
type Status struct {
	Packs, Blobs int64
	// Bytes is the size of the packs, once each, and LiveBytes that of the blobs in them
	// which no collection has given up.
	Bytes, LiveBytes int64
	// LostPacks are those that the buckets no longer yield.
	LostPacks int64
	// UncodedPacks were written while a bucket was away, and are whole until all have their shards.
	UncodedPacks int64
	// Lacking is what each bucket has yet to be filled in with, by place. Lost packs are not counted.
	Lacking []Amount
}

// Amount is some packs, and what one bucket keeps of them.
type Amount struct{ Packs, Bytes int64 }

// Status makes no request, and reads one record.
func (s *Store) Status() (Status, error) {
	h, err := s.head()
	for place, t := range s.sites {
		if bucket.Incarnation(t.lastLife.Load()) > h.lives[place] {
			h.lacking[place] = Amount{h.packs - h.lostPacks, h.bytes / int64(s.config.DataShards)}
		}
	}
	return Status{
		Packs: h.packs, Blobs: h.blobs, Bytes: h.bytes, LiveBytes: h.liveBytes, LostPacks: h.lostPacks,
		UncodedPacks: h.uncoded, Lacking: h.lacking[:len(s.sites)],
	}, err
}
