package replication

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// mendDelay lets damage that is found together be mended together.
	mendDelay = time.Second
	// maxFewLost is how many lost records are fetched without asking which are the most urgent.
	maxFewLost = 256
)

var (
	errMending = errors.New("it is being mended")
	errMany    = errors.New("there are many")
)

// mender replaces the records that this node has lost.
type mender struct {
	woken signal
	// These ask for a look through all recipes: because an owed record has been seen
	// to be absent, or merely because it is time.
	missed, routine atomic.Bool
	looked          atomic.Bool // at the store, since the start
}

func (m *mender) ask(why *atomic.Bool) {
	why.Store(true)
	m.woken.raise()
}

// repairState is how a container stands with the mender.
type repairState struct {
	outcome   atomic.Pointer[error] // of the last try; nil if that left nothing to do
	owedBytes atomic.Int64          // that rebuilds have counted, and have yet to fetch
}

func (r *repairState) err() error {
	if err := r.outcome.Load(); err != nil {
		return *err
	}
	return nil
}

func (r *repairState) note(err error) {
	if err == nil {
		r.outcome.Store(nil)
	} else {
		r.outcome.Store(&err)
	}
}

// keepMended costs nothing while nothing is lost.
func (s *Service) keepMended() {
	var delay time.Duration
	for damaged := true; ; {
		woken, rest := s.mender.woken.next(), time.Duration(math.MaxInt64)
		start := time.Now()
		if err := s.mend(s.life, damaged); err == nil {
			delay = 0
		} else {
			if delay == 0 && s.life.Err() == nil {
				s.config.Log.Warn("cannot mend all that is damaged; still trying", "error", err)
			}
			limit := maxRetryPause
			if errors.Is(err, ErrLost) && !errors.Is(err, ErrUnreachable) {
				limit = maxLossPause
			}
			delay = min(max(2*delay, mendDelay), limit)
			rest = max(delay, time.Since(start))
		}
		damaged = false
		select {
		case <-s.store.Damaged():
			damaged = true
		case <-woken:
		case <-time.After(rest):
		case <-s.life.Done():
			return
		}
	}
}

// mend is told whether the store may have lost more since the last call.
func (s *Service) mend(ctx context.Context, damaged bool) error {
	m, containers := &s.mender, s.attached()
	lost, err := s.countLost()
	damaged = damaged && lost > 0
	missed, routine := m.missed.Swap(false), m.routine.Swap(false)
	audit := missed || routine || slices.ContainsFunc(containers, func(c *Container) bool { return c.repair.err() != nil })
	if damaged || missed {
		for _, c := range containers {
			c.repair.outcome.CompareAndSwap(nil, &errMending)
		}
	}
	if m.looked.Store(true); lost == 0 && !audit {
		return err
	}
	if err := pause(ctx, mendDelay); err != nil {
		return err
	}
	if lost > 0 && lost <= maxFewLost { // which may spare going through every recipe
		if err = s.refetchLost(ctx); err == nil {
			lost, err = s.countLost()
		}
		damaged = damaged && lost > 0
	}
	failure := rebuildAll(containers, audit || damaged)
	if lost > 0 && (audit || damaged) { // what is left is not owed: it is pinned, say
		err = s.refetchLost(ctx)
	}
	return errors.Join(failure, err)
}

// countLost stops counting when there are many.
func (s *Service) countLost() (lost int, err error) {
	err = s.store.Lost(func(chunk.Hash, int64) error {
		if lost++; lost > maxFewLost {
			return errMany
		}
		return nil
	})
	if errors.Is(err, errMany) {
		err = nil
	}
	return lost, err
}

// refetchLost asks for the lost records by name, whatever they are kept for. That brings
// no fragment that is nowhere else: only a recipe tells which blob to make it from.
func (s *Service) refetchLost(ctx context.Context) error {
	g := s.gather(ctx, 0, s.background)
	_ = g.note(s.store.Lost(func(name chunk.Hash, bytes int64) error { return g.add(want{blob: name, bytes: bytes}) }))
	err := g.wait()
	if g.fetched > 0 {
		s.config.Log.Info("replaced damaged blobs", "count", g.fetched)
		return cmp.Or(s.store.Sync(), err)
	}
	return err
}

// rebuildAll leaves each container with an outcome, which is good if there is no need to look.
func rebuildAll(containers []*Container, needed bool) error {
	failures := make([]error, len(containers))
	var rebuilding sync.WaitGroup
	for i, c := range containers {
		rebuilding.Go(func() {
			if needed && c.isHolder() {
				failures[i] = c.rebuild(c.life, meta.Cursor{})
			}
			c.repair.note(failures[i])
		})
	}
	rebuilding.Wait()
	return errors.Join(failures...)
}
