package replication

import (
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	maxAheadBytes = 64 << 20
	// maxAheadSeconds bounds, under a limit, what a read has to share the link with.
	maxAheadSeconds = 4
	// maxOpenBytes is the largest file that is fetched whole as it is opened.
	maxOpenBytes = 8 << 20
	// coldFor is how long after a blob was missing the next ones may be too.
	coldFor = 10 * time.Second

	maxPrefetches = 8192
	// Many short batches keep every connection busy, and arrive about in order.
	maxPrefetchStreams = 32
	prefetchBatchBytes = 768 << 10
	prefetchBatchBlobs = 128
)

// prefetches are the blobs that will probably be read soon.
type prefetches struct {
	lastMiss moment

	mu      sync.Mutex
	queue   []want
	queued  map[chunk.Hash]bool
	bytes   int64 // of the blobs in the queue, and of those on their way
	streams int
}

// AheadBytes returns how far ahead of a reader it pays to Prefetch. That is zero
// while this node has all that is read, and finding out costs next to nothing.
func (c *Container) AheadBytes() int64 {
	s := c.s
	if s.prefetches.lastMiss.age() > coldFor {
		return 0
	}
	return min(maxAheadBytes, s.cacheBytes.Load()/4, maxAheadSeconds*s.download.bytesPerSecond())
}

// OpenBytes returns the size up to which a file is worth fetching as soon as it is opened
// for reading. That is zero unless the container is coded: then no node has the file, and
// to wait and see how it is read would cost each reader several trips to other sites.
func (c *Container) OpenBytes() int64 {
	if !c.coded.Load() {
		return 0
	}
	return min(maxOpenBytes, c.s.cacheBytes.Load()/4, maxAheadSeconds*c.s.download.bytesPerSecond())
}

// Prefetch starts to fetch the blobs of extents into the cache, in order. It drops
// those that would overfill its queue, or push each other out of the cache.
func (c *Container) Prefetch(extents []chunk.Extent) {
	s := c.s
	var missing []want
	for _, e := range extents {
		if found, err := s.has(e.Blob); !found && err == nil && s.flying(e.Blob) == nil {
			missing = append(missing, want{in: c.id, blob: e.Blob, bytes: e.Offset + e.Length}) // it is at least so long
		}
	}
	if len(missing) > 0 {
		s.prefetches.lastMiss.note()
		s.enqueue(missing...)
	}
}

func (s *Service) enqueue(wants ...want) {
	p := &s.prefetches
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range wants {
		if len(p.queue) < maxPrefetches && p.bytes+w.bytes <= s.cacheBytes.Load()/2 && !p.queued[w.blob] {
			p.queue, p.queued[w.blob], p.bytes = append(p.queue, w), true, p.bytes+w.bytes
		}
	}
	s.dispatch()
}

// dispatch shares the queue among the idle streams. The caller holds its lock.
func (s *Service) dispatch() {
	p := &s.prefetches
	for len(p.queue) > 0 && p.streams < maxPrefetchStreams && s.life.Err() == nil {
		var batch []chunk.Hash
		var bytes int64
		in := p.queue[0].in
		for ; len(p.queue) > 0 && p.queue[0].in == in && len(batch) < prefetchBatchBlobs && bytes < prefetchBatchBytes; p.queue = p.queue[1:] {
			batch, bytes = append(batch, p.queue[0].blob), bytes+p.queue[0].bytes
			delete(p.queued, p.queue[0].blob)
		}
		p.streams++
		s.spawn(func() {
			s.prefetch(in, batch)
			p.mu.Lock()
			defer p.mu.Unlock()
			p.bytes, p.streams = p.bytes-bytes, p.streams-1
			s.dispatch()
		})
	}
}

func (s *Service) prefetch(in ident.Container, batch []chunk.Hash) {
	if disk.Room(s.config.Disk, chunk.MaxBytes) != nil {
		return
	}
	flights := s.fetch(in, 0, batch...)
	for i, f := range flights {
		<-f.done
		flights[i] = nil // and its bytes with it
	}
}
