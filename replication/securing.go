package replication

import (
	"sync"
	"time"
)

// A collection that begins during a call of Secure has its ops turned back, and the call made
// again. That sends next to nothing, but the holders read all of it back. So a write that takes
// longer than the time between two collections commits only if the driver waits for it.

// repeatWithin is how soon a call that is made again follows the last.
const repeatWithin = 10 * time.Second

// securing is the calls of Secure that are under way.
type securing struct {
	mu    sync.Mutex
	calls map[*secureCall]bool
	// The last calls that a collection overtook ended then, and the longest took so long.
	overtakenAt   time.Time
	overtakenTook time.Duration
}

type secureCall struct {
	began time.Time
	// grace is how long it may be a repeat. That doubles each time, if it was too little.
	grace time.Duration
}

// beginSecuring notes a call of Secure, until what it returns is called.
func (s *Service) beginSecuring() (end func()) {
	sc, call, collection := &s.securing, &secureCall{began: time.Now()}, s.Collection()
	sc.mu.Lock()
	defer sc.mu.Unlock()
	if sc.calls == nil {
		sc.calls = map[*secureCall]bool{}
	}
	sc.calls[call], call.grace = true, 2*sc.lately()
	return func() {
		sc.mu.Lock()
		defer sc.mu.Unlock()
		if delete(sc.calls, call); s.Collection() > collection {
			sc.overtakenTook, sc.overtakenAt = max(sc.lately(), time.Since(call.began)), time.Now()
		}
	}
}

// lately returns how long a call took that may be about to be made again. It needs mu held.
func (sc *securing) lately() time.Duration {
	if time.Since(sc.overtakenAt) > repeatWithin {
		return 0
	}
	return sc.overtakenTook
}

// Securing returns how long the oldest call of Secure has been under way, and whether
// some call may be the repeat of one that a collection overtook.
func (s *Service) Securing() (longest time.Duration, repeating bool) {
	s.securing.mu.Lock()
	defer s.securing.mu.Unlock()
	for call := range s.securing.calls {
		age := time.Since(call.began)
		longest, repeating = max(longest, age), repeating || age < call.grace
	}
	return longest, repeating
}
