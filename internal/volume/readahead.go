package volume

import (
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/chunk"
)

const (
	// A reader is fetched for once it has read minStreakBytes in a row, further
	// ahead as it goes on, so that peeking at a file costs little.
	minStreakBytes = 256 << 10
	aheadPerStreak = 8
	// maxJobBytes keeps jobs short, since each waits for its recipe's nodes in turn.
	maxJobBytes = 8 << 20
	// streakSlackBytes allows for the kernel's parallel reads arriving out of order.
	streakSlackBytes = 1 << 20

	maxReadAheadJobs   = 64
	maxReadAheadPieces = 1024
	readAheadWorkers   = 8
)

// stream follows a handle's reads, to tell whether they are sequential.
type stream struct {
	mu          sync.Mutex
	next        int64 // the end of the furthest read of the streak
	streakBytes int64
	askedUntil  int64
}

type readAheadJob struct {
	f        *file
	from, to int64
}

// advance notes a read, and returns a range to fetch, which may be empty.
func (s *stream) advance(at, end, maxWindow int64) (from, to int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if at < s.next-streakSlackBytes || at-streakSlackBytes > s.next {
		s.next, s.streakBytes, s.askedUntil = 0, 0, 0
	}
	s.next, s.streakBytes = max(s.next, end), s.streakBytes+end-at
	window := min(aheadPerStreak*s.streakBytes, maxWindow)
	if s.streakBytes < minStreakBytes || s.askedUntil-s.next > window*7/8 {
		return 0, 0
	}
	from, s.askedUntil = max(s.next, s.askedUntil), s.next+window
	return from, s.askedUntil
}

func (h *Handle) noteRead(at, end, size int64) {
	maxWindow := h.f.blobs().AheadBytes()
	if maxWindow == 0 {
		return
	}
	if at == 0 {
		offer(h.v.visits, h.f)
	}
	from, to := h.stream.advance(at, end, maxWindow)
	for to = min(to, size); from < to; from += min(to-from, maxJobBytes) {
		offer(h.v.readAheads, readAheadJob{h.f, from, from + min(to-from, maxJobBytes)})
	}
}

// offer drops a hint for which there is no room: a read fetches what it needs.
func offer[T any](queue chan<- T, hint T) {
	select {
	case queue <- hint:
	default:
	}
}

// readAhead runs apart from the reads, since finding the blobs of a range can
// itself mean fetching the nodes of a recipe.
func (v *Volume) readAhead(ctx context.Context) error {
	var workers errgroup.Group
	workers.Go(func() error { return v.followTours(ctx) })
	for range readAheadWorkers {
		workers.Go(func() error {
			for {
				select {
				case job := <-v.readAheads:
					v.fetchRange(ctx, job)
				case <-ctx.Done():
					return ctx.Err()
				}
			}
		})
	}
	return workers.Wait()
}

func (v *Volume) fetchRange(ctx context.Context, job readAheadJob) {
	var stored []chunk.Piece
	// An error here is the read's to report, if it comes to that.
	_, _ = v.walk(ctx, job.f, job.from, job.to, func(p chunk.Piece) bool {
		if !p.Extent.IsHole() {
			stored = append(stored, p)
		}
		return len(stored) < maxReadAheadPieces
	})
	prefetch(job.f.blobs(), stored)
}

func prefetch(blobs Blobs, pieces []chunk.Piece) {
	extents := make([]chunk.Extent, len(pieces))
	for i, p := range pieces {
		extents[i] = p.Extent
	}
	blobs.Prefetch(extents)
}
