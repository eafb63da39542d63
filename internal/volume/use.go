package volume

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// use counts the calls on a container. A call does not read the clock for it: those
// who ask, as a shift does at every tick, notice that the count has moved.
type use struct {
	calls atomic.Uint64

	mu          sync.Mutex
	noticed     uint64
	calledUntil time.Duration // when it will have had no call for idleAfter
	busyUntil   time.Duration // likewise, for whatever else needs its leases
}

func (u *use) count() { u.calls.Add(1) }

func (u *use) touch(now time.Duration) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.busyUntil = now + idleAfter
}

// recent returns the count if there has been a call of late, and else zero.
func (u *use) recent(now time.Duration) (calls uint64, inUse bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if calls = u.calls.Load(); calls != u.noticed {
		u.noticed, u.calledUntil = calls, now+idleAfter
	}
	if now >= u.calledUntil {
		return 0, now < u.busyUntil
	}
	return calls, true
}

// Accesses returns how many calls each container has had since the volume was made,
// for those that have had one in about the last minute.
func (v *Volume) Accesses() map[ident.Container]uint64 {
	accesses, now := map[ident.Container]uint64{}, v.cfg.Uptime()
	for id, c := range v.roster.all() {
		mounted, _ := c.use.recent(now)
		if byPath, _ := c.byPath.recent(now); mounted+byPath > 0 {
			accesses[id] = c.use.calls.Load() + c.byPath.calls.Load()
		}
	}
	return accesses
}
