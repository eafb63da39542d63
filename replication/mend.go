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
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// mendDelay lets damage that is found together be mended together.
	mendDelay = time.Second
	// maxMendRest keeps a long try that fails from putting off the next for as long.
	maxMendRest = time.Minute
	// maxFewLost is how many lost records are fetched without asking which are the most urgent.
	maxFewLost = 256
)

var (
	errMending = errors.New("it is being mended")
	errMany    = errors.New("there are many")
)

// mender replaces the records that this node has lost.
type mender struct {
	woken wait.Signal
	// These ask for a look through all recipes: because an owed record has been seen
	// to be absent, or merely because it is time.
	missed, routine atomic.Bool
	looked          atomic.Bool // at the store, since the start
}

func (m *mender) ask(why *atomic.Bool) {
	why.Store(true)
	m.woken.Raise()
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

// noteLoss tells the mender of a loss that the follower has met, since status goes by the mender.
func (c *Container) noteLoss(err error) {
	if errors.Is(err, ErrLost) && !errors.Is(c.repair.err(), ErrLost) {
		c.s.mender.ask(&c.s.mender.routine)
	}
}

// keepMended costs nothing while nothing is lost.
func (s *Service) keepMended() {
	var delay time.Duration
	for damaged := true; ; {
		woken, down, start := s.mender.woken.Next(), s.down(), time.Now()
		err := s.mend(s.life, damaged)
		rest := time.Duration(math.MaxInt64)
		if err == nil {
			delay = 0
		} else {
			if delay == 0 && s.life.Err() == nil {
				s.config.Log.Warn("cannot mend all that is damaged; still trying", "cause", err)
			}
			limit := maxRetryPause
			if errors.Is(err, ErrLost) && !errors.Is(err, ErrUnreachable) {
				limit = maxLossPause
			}
			delay = min(max(2*delay, mendDelay), limit)
			rest = max(delay, min(time.Since(start), maxMendRest))
		}
		// A try may read every recipe. While it is for want of a node, that node is watched instead.
		stalled := delay == maxRetryPause && errors.Is(err, ErrUnreachable) &&
			slices.ContainsFunc(s.config.Nodes().Core, func(n ident.Node) bool { return slices.Contains(down, n) })
		damaged = false
		for since, waiting := time.Now(), true; waiting; {
			waiting = false
			select {
			case <-s.store.Damaged():
				damaged = true
			case <-woken:
			case <-time.After(rest):
				waiting = stalled && time.Since(since) < maxLossPause && slices.Equal(s.down(), down)
			case <-s.life.Done():
				return
			}
		}
	}
}

func (s *Service) down() []ident.Node {
	return slices.DeleteFunc(s.config.Nodes().all(), func(n ident.Node) bool { return n == s.config.Self || s.config.Mesh.Link(n).Up })
}

// mend is told whether the store may have lost more since the last call.
func (s *Service) mend(ctx context.Context, damaged bool) error {
	m, containers := &s.mender, s.attached()
	lost, err := s.countLost()
	damaged = damaged && (lost > 0 || err != nil)
	missed, routine := m.missed.Swap(false), m.routine.Swap(false)
	unfinished := slices.DeleteFunc(slices.Clone(containers), func(c *Container) bool { return c.repair.err() == nil })
	if damaged || missed {
		for _, c := range containers {
			c.repair.outcome.CompareAndSwap(nil, &errMending)
		}
	}
	audit := missed || routine
	if m.looked.Store(true); lost == 0 && !damaged && !audit && len(unfinished) == 0 {
		return err
	}
	if err := wait.For(ctx, mendDelay); err != nil {
		return err
	}
	few := lost > 0 && lost <= maxFewLost
	if few { // which may spare going through every recipe
		if err = s.refetchLost(ctx); err == nil {
			lost, err = s.countLost()
		}
		damaged = damaged && lost > 0
	}
	if audit || damaged {
		unfinished = containers
	}
	failure := rebuildAll(containers, unfinished)
	if lost > 0 && (!few || len(unfinished) > 0) { // what is left is not owed: it is pinned, say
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

// rebuildAll leaves each container with an outcome, which is good unless it is in doubt.
func rebuildAll(containers, inDoubt []*Container) error {
	failures := make([]error, len(containers))
	var rebuilding sync.WaitGroup
	for i, c := range containers {
		rebuilding.Go(func() {
			if c.isHolder() && slices.Contains(inDoubt, c) {
				failures[i] = c.rebuild(c.life, meta.Cursor{})
			}
			c.repair.note(failures[i])
		})
	}
	rebuilding.Wait()
	return errors.Join(failures...)
}
