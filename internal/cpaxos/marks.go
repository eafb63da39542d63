package cpaxos

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"

	"github.com/fluidfs/fluidfs/internal/bucket"
)

const (
	markPrefix = "log/"
	// likelyValueBytes sets how long a value of unknown size may take to arrive.
	likelyValueBytes = 1 << 20
)

func markName(slot uint64) string { return fmt.Sprintf("%s%016x", markPrefix, slot) }

// marking is the work of securing slots: of getting their marks onto a majority.
// A mark is written only for what is chosen, so it does no harm at any later time.
type marking struct {
	mu      sync.Mutex
	through uint64                       // all slots up to here are secured
	jobs    map[uint64]*future[struct{}] // for later ones, of which there are ringSlots or so
}

// securedAt returns the slot up to which all are secured, as far as a position.
func (m *marking) securedAt(at Position) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.advance(at)
	return min(m.through, at.slot)
}

func (m *marking) advance(at Position) {
	m.through = max(m.through, at.secured)
	for job := m.jobs[m.through+1]; job != nil && job.ended() && job.err == nil; job = m.jobs[m.through+1] {
		m.through++
	}
	maps.DeleteFunc(m.jobs, func(slot uint64, job *future[struct{}]) bool {
		return slot <= m.through || job.ended() && job.err != nil
	})
}

// mark secures a chosen slot in the background, unless that is done (it then returns
// nil) or under way. The slot has the position's acceptors. Its proposal may be nil.
func (l *Log) mark(at Position, slot uint64, p proposal) *future[struct{}] {
	m := &l.marking
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.advance(at); slot > m.through && m.jobs[slot] == nil {
		m.jobs[slot] = start(l, func() (struct{}, error) {
			if p == nil {
				return struct{}{}, l.markForOthers(l.alive, slot, at.lives)
			}
			return struct{}{}, l.spread(l.alive, markName(slot), p)
		})
	}
	return m.jobs[slot]
}

func (l *Log) markThrough(at Position, last uint64) (jobs []*future[struct{}]) {
	for slot := at.secured + 1; slot <= last; slot++ {
		if job := l.mark(at, slot, nil); job != nil {
			jobs = append(jobs, job)
		}
	}
	return jobs
}

// secure returns once all slots up to the last are secured.
func (l *Log) secure(ctx context.Context, at Position, last uint64) error {
	for _, job := range l.markThrough(at, last) {
		if _, err := job.wait(ctx); err != nil {
			return err
		}
	}
	return nil
}

// markForOthers secures a slot whose proposer has most likely done so, but may have crashed.
func (l *Log) markForOthers(ctx context.Context, slot uint64, of lives) error {
	copies, q := 0, l.quorums.majority
	err := ask(ctx, l, l.rank(reading).plan(q, 0), func(_ context.Context, r *remote) (*bucket.Object, error) {
		return found(r.Get(l.alive, markName(slot), bucket.Range{Length: 1}))
	}, func(_ int, o *bucket.Object) bool {
		if o != nil {
			copies++
		}
		return copies == q
	})
	if err != nil || copies == q {
		return err
	}
	var p proposal
	if copies > 0 {
		p, _ = l.fetchMark(ctx, slot, everywhere, 1) // failing that, the acceptors know
	}
	if p == nil {
		if p, err = l.newInstance(slot, of).decide(ctx); errors.Is(err, ErrTrimmed) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return l.spread(ctx, markName(slot), p)
}

// fetchMark returns the nearest copy of a slot's mark, or nil. It allows for
// so many fetches that share the link.
func (l *Log) fetchMark(ctx context.Context, slot uint64, far reach, sharing int) (proposal, error) {
	return l.fetch(ctx, markName(slot), far, sharing*likelyValueBytes, func(data []byte) error {
		_, err := proposal(data).decode(slot)
		return err
	})
}

// recall returns what was chosen for a slot of which the acceptors cannot tell.
// The cause, if any, is why they cannot.
func (l *Log) recall(ctx context.Context, slot uint64, cause error) (proposal, error) {
	if p, err := l.fetchMark(ctx, slot, everywhere, 1); p != nil || err != nil {
		return p, err
	}
	floor, err := l.readFloor(ctx)
	switch {
	case err != nil:
		return nil, err
	case floor.slot >= slot:
		return nil, fmt.Errorf("%w: slot %d is in the snapshot of slot %d", ErrTrimmed, slot, floor.slot)
	}
	return nil, cmp.Or(cause, fmt.Errorf("%w: none of those in reach has slot %d", ErrNoQuorum, slot))
}
