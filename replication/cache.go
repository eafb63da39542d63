package replication

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	// dropBatchBlobs is large because each Drop may rewrite the packs it touches.
	dropBatchBlobs = 64 << 10
	// trimInterval spaces out Trims, each of which looks at every pack.
	trimInterval = 20 * time.Millisecond
)

var errMarksStale = errors.New("the node is still working out what its pins need: try again in a moment")

func (s *Service) trimSoon() {
	select {
	case s.cacheGrew <- struct{}{}:
	default:
	}
}

// trim keeps the cache within its bound.
func (s *Service) trim() {
	var delay backoff
	for {
		err := s.evict(s.store.Trim)
		if err != nil && !errors.Is(err, errMarksStale) { // a rebuild ends with trimSoon
			if delay == (backoff{}) {
				s.config.Log.Warn("cannot trim the cache; still trying", "cause", err)
			}
			if wait.For(s.life, delay.next(maxRetryPause)) != nil {
				return
			}
			continue
		}
		delay = backoff{}
		_ = wait.For(s.life, trimInterval)
		select {
		case <-s.cacheGrew:
		case <-s.life.Done():
			return
		}
	}
}

// evict runs remove, unless the Pinned marks cannot be trusted.
func (s *Service) evict(remove func() error) error {
	s.evicting.Lock()
	defer s.evicting.Unlock()
	if err := s.markMoved(); err != nil {
		return err
	}
	s.pins.mu.Lock()
	stale := s.pins.stale
	s.pins.mu.Unlock()
	if stale {
		return errMarksStale
	}
	return remove()
}

// Evict removes from this node's cache the content of a file or a tree, less
// what is pinned or not yet safe elsewhere.
func (s *Service) Evict(ctx context.Context, name string) (freedBytes int64, err error) {
	name = clean(name)
	n, err := s.resolve(name)
	if err != nil {
		return 0, err
	}
	switch over, err := s.pinOver(n); {
	case err != nil:
		return 0, err
	case over != "":
		return 0, fmt.Errorf("%q is pinned: unpin %q first", name, over)
	}
	e := eviction{s: s}
	held := map[ident.Container]bool{}
	holds := func(in ident.Container) bool {
		if _, known := held[in]; !known {
			held[in] = s.members(in).keepsAll(s.config.Self)
		}
		return held[in]
	}
	allHeld := holds(n.In)
	err = s.walk(ctx, s.rootAt(n), func(f file) error {
		if holds(f.in) {
			return nil
		}
		allHeld = false
		return e.file(ctx, f)
	})
	switch {
	case err != nil && !errors.Is(err, errBehind):
	case allHeld:
		err = fmt.Errorf("nothing of %q was evicted: this node keeps one of the cluster's durable copies of it, and only a node that does not vote on a container has a cache of it to evict from", name)
	default:
		err = e.drop()
	}
	return e.freedBytes, err
}

type eviction struct {
	s          *Service
	batch      []chunk.Hash
	freedBytes int64
	// The marks may be left from a file that has since moved out of a pin, so
	// meeting one calls for a rebuild, once.
	metPinned, rebuilt bool
}

func (e *eviction) file(ctx context.Context, f file) error {
	var nodes []chunk.Hash // of the recipe's tree: needed until its end
	err := f.recipe.Blobs(ctx, hastyGetter{e.s, f.in}, chunk.Recipe{}, func(blob chunk.Hash, bytes int64) error {
		if bytes == 0 {
			nodes = append(nodes, blob)
			return nil
		}
		return e.add(blob)
	})
	if outOfReach(err) {
		err = nil
	}
	for i := 0; i < len(nodes) && err == nil; i++ {
		err = e.add(nodes[i])
	}
	return err
}

func (e *eviction) add(blob chunk.Hash) error {
	info, found, err := e.s.store.Stat(blob)
	if !found || err != nil {
		return err
	}
	e.metPinned = e.metPinned || info.Why&blobstore.Pinned != 0
	if e.batch = append(e.batch, blob); len(e.batch) < dropBatchBlobs {
		return nil
	}
	return e.drop()
}

func (e *eviction) drop() error {
	if e.metPinned && !e.rebuilt {
		e.rebuilt = true
		if err := e.s.rebuildMarks(); err != nil {
			return err
		}
	}
	return e.s.evict(func() error {
		freedBytes, err := e.s.store.Drop(e.batch)
		e.batch, e.freedBytes = nil, e.freedBytes+freedBytes
		return err
	})
}

// outOfReach reports whether an error says that a blob could not be fetched.
func outOfReach(err error) bool { return errors.Is(err, ErrLost) || errors.Is(err, ErrUnreachable) }
