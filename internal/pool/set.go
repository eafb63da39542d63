package pool

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/wait"
)

// Options are what all of a node's pools have in common.
type Options struct {
	Self ident.Node
	Name string // this node's
	DB   *kv.DB // that of the committed states
	Log  *slog.Logger

	// Room returns ENOSPC while the disk has no room for what can wait, such as other
	// nodes' ops. It may be nil.
	Room func() error
	// Removed reports whether a node has left the cluster for good. It may be nil.
	Removed func(ident.Node) bool
	// Linger is how long own ops that nobody waits for are held, so that more go together.
	Linger time.Duration
}

// Set is a node's pools. It is safe for concurrent use.
type Set struct {
	opts   Options
	limits limits
	heard  wait.Bell

	mu    sync.Mutex
	pools map[ident.Container]*Pool
	news  map[ident.Container]bool
}

// NewSet returns a set in which no pool is open.
func NewSet(opts Options) (*Set, error) {
	opts.Log = cmp.Or(opts.Log, slog.Default())
	if opts.Room == nil {
		opts.Room = func() error { return nil }
	}
	if opts.Removed == nil {
		opts.Removed = func(ident.Node) bool { return false }
	}
	if err := checkFormat(opts.DB); err != nil {
		return nil, err
	}
	s := &Set{
		opts: opts, limits: defaultLimits, heard: wait.NewBell(),
		pools: map[ident.Container]*Pool{}, news: map[ident.Container]bool{},
	}
	return s, s.finishErasures()
}

// Get returns a container's pool, or nil unless that is open and has been advanced.
func (s *Set) Get(id ident.Container) *Pool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pools[id]
}

func (s *Set) enter(p *Pool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pools[p.id] = p
}

func (s *Set) leave(p *Pool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.pools, p.id)
}

// Occupied returns the containers that have ops on disk, whether or not their pools are open.
func (s *Set) Occupied() ([]ident.Container, error) { return s.containersIn(runs) }

func (s *Set) containersIn(t table) (ids []ident.Container, err error) {
	err = scan(s.opts.DB, t.prefix(), func(key, _ []byte) error {
		ids = append(ids, ident.Container(keyNumber(key, 0)))
		return nil
	})
	return slices.Compact(ids), err
}

// News waits until own ops have become free to leave the node, and returns the
// containers in which any have since its last call.
func (s *Set) News(ctx context.Context) (ids []ident.Container, _ error) {
	for len(ids) == 0 {
		if err := s.heard.Wait(ctx); err != nil {
			return nil, err
		}
		s.mu.Lock()
		ids = slices.Sorted(maps.Keys(s.news))
		clear(s.news)
		s.mu.Unlock()
	}
	return ids, nil
}

func (s *Set) announce(id ident.Container) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.news[id] = true
	s.heard.Ring()
}

func (s *Set) finishErasures() error {
	ids, err := s.containersIn(erasures)
	for i := 0; i < len(ids) && err == nil; i++ {
		err = s.finishErasure(ids[i])
	}
	return err
}

func (s *Set) finishErasure(id ident.Container) error {
	for _, t := range []table{entries, scratch, checkpoints, ledgers, erasures} {
		for from := t.key(id); from != nil; {
			var err error
			if from, err = s.opts.DB.DeleteSome(t.key(id), from); err != nil {
				return err
			}
		}
	}
	return nil
}
