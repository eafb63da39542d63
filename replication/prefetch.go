package replication

import (
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
)

const (
	maxPrefetches      = 1024
	maxPrefetchStreams = 8
	// A reader that catches up with its read-ahead waits for the blobs in front
	// of its own in a batch, so batches are short.
	maxPrefetchBatch = 32
	maxRepaired      = 4096
)

// prefetches are the blobs that will probably be read soon.
type prefetches struct {
	mu       sync.Mutex
	queue    []chunk.Hash
	taken    int // blobs that have left the queue, and not landed
	streams  int
	repaired map[chunk.Hash]bool
}

// Prefetch starts to fetch blobs into the cache, in order. It drops those that
// would overfill its queue, or push each other out of the cache.
func (s *Service) Prefetch(blobs []chunk.Hash) {
	limit := int(min(max(s.config.CacheBytes/(2*chunk.MaxBytes), 1), maxPrefetches))
	var missing []chunk.Hash
	for _, blob := range blobs {
		if found, err := s.has(blob); !found && err == nil && !s.inFlight(blob) {
			if missing = append(missing, blob); len(missing) == limit {
				break
			}
		}
	}
	if len(missing) > 0 {
		s.enqueue(missing, limit)
	}
}

func (s *Service) inFlight(blob chunk.Hash) bool {
	s.flights.mu.Lock()
	defer s.flights.mu.Unlock()
	return s.flights.byBlob[blob] != nil
}

// repair replaces a bad copy that another node's fetch came upon. It tries
// once, or two nodes with bad copies would set each other off for ever.
func (s *Service) repair(blob chunk.Hash) {
	p := &s.prefetches
	p.mu.Lock()
	tried := p.repaired[blob]
	if len(p.repaired) >= maxRepaired {
		clear(p.repaired)
	}
	p.repaired[blob] = true
	p.mu.Unlock()
	if !tried {
		s.enqueue([]chunk.Hash{blob}, maxPrefetches)
	}
}

func (s *Service) enqueue(blobs []chunk.Hash, limit int) {
	p := &s.prefetches
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, blob := range blobs {
		if len(p.queue)+p.taken < limit && !slices.Contains(p.queue, blob) {
			p.queue = append(p.queue, blob)
		}
	}
	s.dispatch()
}

// dispatch shares the queue among the idle streams. The caller holds its lock.
func (s *Service) dispatch() {
	p := &s.prefetches
	for len(p.queue) > 0 && p.streams < maxPrefetchStreams && s.life.Err() == nil {
		idle := maxPrefetchStreams - p.streams
		n := min((len(p.queue)+idle-1)/idle, maxPrefetchBatch)
		batch := p.queue[:n:n]
		p.queue, p.taken, p.streams = p.queue[n:], p.taken+n, p.streams+1
		s.spawn(func() {
			s.prefetch(batch)
			p.mu.Lock()
			defer p.mu.Unlock()
			p.taken, p.streams = p.taken-n, p.streams-1
			s.dispatch()
		})
	}
}

func (s *Service) prefetch(batch []chunk.Hash) {
	if disk.Room(s.config.Disk, chunk.MaxBytes) != nil {
		return
	}
	flights := s.fetch(0, batch...)
	for i, f := range flights {
		<-f.done
		flights[i] = nil // and its bytes with it
	}
}
