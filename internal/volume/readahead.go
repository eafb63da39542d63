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
	minStreakBytes    = 256 << 10
	maxReadAheadBytes = 32 << 20
	// streakSlackBytes allows for the kernel's parallel reads arriving out of order.
	streakSlackBytes = 1 << 20

	maxReadAheadJobs   = 64
	maxReadAheadPieces = 1024
	readAheadWorkers   = 4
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
func (s *stream) advance(at, end int64) (from, to int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if at < s.next-streakSlackBytes || at-streakSlackBytes > s.next {
		s.next, s.streakBytes, s.askedUntil = 0, 0, 0
	}
	s.next, s.streakBytes = max(s.next, end), s.streakBytes+end-at
	window := min(4*s.streakBytes, maxReadAheadBytes)
	if s.streakBytes < minStreakBytes || s.askedUntil-s.next > window*3/4 {
		return 0, 0
	}
	from, s.askedUntil = max(s.next, s.askedUntil), s.next+window
	return from, s.askedUntil
}

func (h *Handle) noteRead(at, end, size int64) {
	if from, to := h.stream.advance(at, end); from < min(to, size) {
		select {
		case h.v.readAheads <- readAheadJob{h.f, from, to}:
		default: // the read itself will fetch what it needs
		}
	}
}

// readAhead runs apart from the reads, since finding the blobs of a range can
// itself mean fetching the nodes of a recipe.
func (v *Volume) readAhead(ctx context.Context) error {
	var workers errgroup.Group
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
	v.prefetch(stored)
}

func (v *Volume) prefetch(pieces []chunk.Piece) {
	blobs := make([]chunk.Hash, len(pieces))
	for i, p := range pieces {
		blobs[i] = p.Blob
	}
	v.cfg.Blobs.Prefetch(blobs)
}
