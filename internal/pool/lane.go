package pool

import (
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// A lane has about this much on its way at once.
	maxLaneShipments = 64
	maxLaneOps       = 8 * maxShipmentOps
	maxLaneBytes     = 8 * maxShipmentBytes

	// resendDelay is how long proposals may go unanswered at first. It is also how
	// long a lane that is not moving holds up those behind it.
	resendDelay    = 2 * time.Second
	maxResendDelay = 16 * time.Second
)

// lane is a carrier's work on the ops of one origin.
type lane struct {
	origin ident.Node
	run    run     // as of the last look
	rest   *cursor // the ops that are in no shipment
	queue  []*shipment

	steppedIn bool   // the origin is another, and was making no progress
	sent      uint64 // the highest op that this node has ever proposed
	held      bool   // the log would not apply the next op now
	probing   bool   // only the first shipment goes, until some op commits
	movedAt   time.Time
	retryAt   time.Time // after a failure to secure blobs
	delay     time.Duration
}

// follow takes in how far the origin's ops have come, and reports whether some committed.
func (l *lane) follow(r run, free uint64, now time.Time) (moved bool) {
	moved = r.applied > l.run.applied
	back := r.applied < l.run.applied
	if l.run, l.rest.through = r, free; moved {
		l.movedAt, l.probing, l.delay = now, false, max(l.delay/2, resendDelay)
		l.steppedIn = l.steppedIn && r.applied <= l.sent // or somebody else is further ahead
		l.unload(0, slices.IndexFunc(l.queue, func(s *shipment) bool { return s.through() > r.applied }))
	}
	if back || len(l.queue) == 0 {
		l.cut(0)
	}
	return moved
}

// unload takes out the shipments from one to another, or to the end if that is negative.
func (l *lane) unload(from, to int) {
	if to < 0 {
		to = len(l.queue)
	}
	for _, s := range l.queue[from:to] {
		s.cancel()
	}
	l.queue = slices.Delete(l.queue, from, to)
}

// cut keeps some shipments, and has the ops after them loaded afresh.
func (l *lane) cut(keep int) {
	l.unload(keep, -1)
	l.rest.page, l.rest.read = nil, max(l.run.applied, l.run.first-1)
	if keep > 0 {
		l.rest.read = l.queue[keep-1].through()
	}
}

func (l *lane) stuck(now time.Time) bool { return l.held || now.Sub(l.movedAt) >= resendDelay }

func (l *lane) full() bool {
	var ops, bytes int
	for _, s := range l.queue {
		ops, bytes = ops+len(s.entries), bytes+s.bytes
	}
	return len(l.queue) >= maxLaneShipments || ops >= maxLaneOps || bytes >= maxLaneBytes
}

// next returns the place of the first shipment that has not been proposed, or -1.
func (l *lane) next() int {
	return slices.IndexFunc(l.queue, func(s *shipment) bool { return !s.proposed() })
}

// proposed returns the last op that has committed, or is on its way to the log.
func (l *lane) proposed() uint64 {
	last := l.run.applied
	for _, s := range l.queue {
		if s.proposed() {
			last = s.through()
		}
	}
	return last
}

func (l *lane) inFlight() bool { return len(l.queue) > 0 && l.queue[0].proposed() }

func (l *lane) overdue(now time.Time) bool {
	return l.inFlight() && min(now.Sub(l.movedAt), now.Sub(l.queue[0].proposedAt)) >= l.delay
}

// head returns the first loaded op that has not committed. The queue is not empty.
func (l *lane) head() *Entry {
	entries := l.queue[0].entries
	return &entries[slices.IndexFunc(entries, func(e Entry) bool { return e.Op.Seq > l.run.applied })]
}

// buildsOn reports whether any shipment that passes a test needs uncommitted ops of another lane.
func (l *lane) buildsOn(other *lane, test func(*shipment) bool) bool {
	for _, s := range l.queue {
		for _, id := range s.first().Op.After {
			if id.Origin == other.origin && id.Seq > other.run.applied && test(s) {
				return true
			}
		}
	}
	return false
}
