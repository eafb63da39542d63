package packs

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	// tendInterval is how often the buckets' lives are looked at, which as a rule takes no
	// request, and at least how often one that lacks something is tried.
	tendInterval = time.Minute
	// tendDelay lets what goes wrong together be mended together.
	tendDelay = time.Second
	maxDoubts = 1024
)

// doubts are the packs in which a read has met a fault.
type doubts struct {
	mu    sync.Mutex
	packs map[packID]bool
	woken chan struct{}
}

func (d *doubts) add(id packID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.packs == nil {
		d.packs = map[packID]bool{}
	}
	if len(d.packs) < maxDoubts {
		d.packs[id] = true
	}
	select {
	case d.woken <- struct{}{}:
	default:
	}
}

func (d *doubts) take() []packID {
	d.mu.Lock()
	defer d.mu.Unlock()
	defer clear(d.packs)
	return slices.Collect(maps.Keys(d.packs))
}

// tend keeps every bucket filled in. It makes no request while none lacks anything.
func (s *Store) tend(ctx context.Context) {
	var delay time.Duration
	for {
		changed := s.log.Changed()
		err := errors.Join(s.noticeLives(ctx), s.settleDoubts(ctx), s.fill(ctx))
		rest := tendInterval
		if err == nil {
			delay = 0
		} else {
			if delay == 0 && ctx.Err() == nil {
				s.config.Logger.Warn("cannot fill in every bucket; still trying", "cause", err)
			}
			delay = min(max(2*delay, tendDelay), tendInterval)
			rest, changed = delay, nil
		}
		select {
		case <-changed:
		case <-s.doubts.woken:
		case <-time.After(rest):
		case <-ctx.Done():
		}
		if wait.For(ctx, tendDelay) != nil {
			return
		}
	}
}

// noticeLives tells the catalogue of buckets that are new, or have been emptied.
func (s *Store) noticeLives(ctx context.Context) error {
	var seen lives
	s.onEach(s.all()&^s.shunned(writes), func(t *site) (err error) {
		seen[t.place], err = t.life(ctx)
		return err
	})
	h, err := s.head()
	if err != nil || h.packs == 0 {
		return err
	}
	for place, life := range seen {
		if life > h.lives[place] {
			return s.commit(ctx, &report{lives: seen})
		}
	}
	return nil
}

// settleDoubts forgets one that it cannot settle. The next read will raise it again. Objects
// seldom vanish alone, so a bucket that has lost one is listed for more.
func (s *Store) settleDoubts(ctx context.Context) error {
	doubted := s.doubts.take()
	if len(doubted) == 0 {
		return nil
	}
	err := s.catchUp(ctx) // most have merely been collected
	audit := s.NewAudit()
	var leaky places
	for i := 0; i < len(doubted) && err == nil; i++ {
		var found condition
		found, err = audit.examine(ctx, doubted[i])
		leaky |= found.vanished
	}
	if err == nil {
		_, err = s.deleteStrays(ctx, leaky)
	}
	return err
}
