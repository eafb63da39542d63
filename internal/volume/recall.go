package volume

import (
	"context"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// answerRecalls yields what other nodes ask for, once the kernel has let go of it.
// The ops that relied on it are in the outbox already, ahead of the Yield.
func (v *Volume) answerRecalls(ctx context.Context) error {
	if err := v.waitStarted(ctx); err != nil {
		return err
	}
	for yielded := uint64(0); ; {
		recall, broken, unlistedUntil := v.brokenPromises()
		v.dropLostListings()
		if err := v.retract(ctx, broken); err != nil {
			return err
		}
		if recall > yielded {
			if err := pause(ctx, unlistedUntil-v.cfg.Uptime(), nil); err != nil {
				return err
			}
			if _, err := v.enqueue(&meta.Yield{Recall: recall}); err != nil {
				v.cfg.Log.Warn("cannot give a lease back", "err", err)
				time.AfterFunc(retryDelay, v.promises.broken.ring)
			} else {
				yielded = recall
			}
		}
		select {
		case <-v.promises.broken:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// brokenPromises marks the promises that no usable lease covers, and returns
// them with the recall that will be answered once they are retracted.
func (v *Volume) brokenPromises() (recall uint64, broken []promise, unlistedUntil time.Duration) {
	v.view.mu.RLock()
	defer v.view.mu.RUnlock()
	l, covered := v.leasedTree(), map[meta.Ino]bool{}
	holds := func(dir meta.Ino) bool {
		is, known := covered[dir]
		if !known {
			is = l.holds(dir, meta.ReadRight)
			covered[dir] = is
		}
		return is
	}
	ps := &v.promises
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.prune(l.now)
	for i := range ps.list {
		if p := &ps.list[i]; !p.broken && (!holds(p.dir) || !holds(p.home)) {
			p.broken, broken = true, append(broken, *p)
		}
	}
	return v.view.standing.own.Recall(), broken, ps.unlistedUntil
}

// retract returns when the kernel has dropped some promises, or they have run out.
// Dropping an entry takes its directory's lock, whose holder may be a call that
// is waiting for another node, which is waiting for this one.
func (v *Volume) retract(ctx context.Context, broken []promise) error {
	if len(broken) == 0 {
		return nil
	}
	cache, dropped := *v.cache.Load(), make(chan struct{})
	drop := func() (all bool) {
		all = true
		for _, p := range broken {
			if p.dir != 0 && !cache.ExpireEntry(p.dir, p.name, p.isDir) {
				all = false
			}
			if p.ino != 0 {
				cache.DropAttrs(p.ino)
			}
		}
		return all
	}
	go func() {
		// The kernel orders an answer that is still on its way before a request to
		// drop it, except when the answer renews an entry that it has already. So
		// recent ones get time to land, and all are dropped once more afterwards.
		const landing = cacheMargin / 4
		if pause(ctx, broken[len(broken)-1].made+landing-v.cfg.Uptime(), nil) == nil && drop() {
			close(dropped)
		}
		if pause(ctx, landing, nil) == nil {
			drop()
		}
	}()
	return pause(ctx, broken[len(broken)-1].until-v.cfg.Uptime(), dropped)
}
