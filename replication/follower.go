package replication

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	eventsPerPage = 1024
	saveInterval  = 5 * time.Second
	maxRetryPause = 15 * time.Second
)

// follower trails a container's committed events, and has keep fetch the blobs
// that they call for. Events whose blobs are out of reach leave a gap, which it
// comes back to; in the meantime it goes on with the later ones. With nothing to
// come back to, it sleeps until the replica or the members change.
type follower struct {
	c      *Container
	file   string
	active func() bool
	// duty sums up what keep is to bring. When that changes, the follower starts again:
	// what it has passed may call for other parts now, or have been let go meanwhile.
	duty func() (duty uint64, known bool)
	// keep is told whether the events are news, whose writer may still be pushing.
	keep func(ctx context.Context, events []meta.Event, news bool) error
	// catchUp, if set, is called before a pass goes through events that are not news.
	catchUp func(ctx context.Context, after meta.Cursor) error
	// cutBack is called before the follower goes back for a failover.
	cutBack func() error
	// begin is called before each pass, and what it returns if that reaches the end.
	begin func() (ended func())
	// tally, if there is one, is saved ahead of the cursor.
	tally *tally
	woken wait.Signal

	losses    losses
	saved     position // on disk
	savedDuty uint64
	lastSave  moment
	lastPass  moment // when it was last at the end of the events
	delay     backoff
	retryAt   time.Time // when to go back to a gap, or on after a failure
	stuck     bool

	mu       sync.Mutex  // for readers: only run writes these
	doneDuty uint64      // that the positions are for
	done     position    // nothing up to here is owed
	seen     meta.Cursor // ahead of done if there is a gap
	// tried is the furthest that seen has been. It stays while a gap is gone over again.
	tried meta.Cursor
	// moreToTry is open for as long as the replica has no events after tried. It may be nil.
	moreToTry <-chan struct{}
	// strayed says that another duty has been seen since doneDuty was taken up. Anybody may set it.
	strayed bool
}

func (f *follower) run() {
	ctx := f.c.life
	defer f.save()
	for wait.For(ctx, pollInterval) == nil { // commits come in bursts
		changed, woken := f.c.replica.Changed(), f.woken.Next()
		f.takeUpDuty()
		active, atEnd := f.active(), false
		if active {
			ended := f.begin()
			if atEnd = f.work(ctx); atEnd {
				f.mu.Lock()
				f.moreToTry = changed
				f.mu.Unlock()
				ended()
			}
		} else {
			f.lastPass.forget()
		}
		f.saveIfDue()
		select {
		case <-changed:
		case <-woken:
		case <-time.After(f.rest(active)):
		case <-ctx.Done():
		}
		if atEnd {
			f.lastPass.note()
		}
	}
}

// work does what is due, and reports whether it came to the end of the events.
func (f *follower) work(ctx context.Context) (atEnd bool) {
	due := !time.Now().Before(f.retryAt)
	if due && !f.stuck && f.owes() && f.c.s.offline() { // going over a gap would bring nothing
		due, f.delay, f.retryAt = false, backoff{}, time.Now().Add(offlinePatience)
	}
	if f.stuck && !due {
		return false
	}
	if due {
		f.advance(f.done, f.done.at)
	}
	atEnd, err := f.pass(ctx)
	f.retryLosses(ctx)
	if f.stuck = err != nil; f.stuck && f.delay == (backoff{}) && ctx.Err() == nil {
		f.c.s.config.Log.Warn("cannot keep the blobs that this node should have; still trying", "container", f.c.id, "cause", err)
	}
	if !f.owes() {
		f.delay = backoff{}
	} else if due {
		f.retryAt = time.Now().Add(f.delay.next(maxRetryPause))
	}
	return atEnd
}

func (f *follower) owes() bool { return f.stuck || f.done.at != f.seen }

// rest returns how long the follower may sleep if nothing changes.
func (f *follower) rest(active bool) time.Duration {
	rest := time.Duration(math.MaxInt64)
	if f.unsaved() {
		rest = saveInterval - f.lastSave.age()
	}
	if active && f.owes() {
		rest = min(rest, time.Until(f.retryAt))
	} else if active && len(f.losses.spans) > 0 {
		rest = min(rest, time.Until(f.losses.due))
	}
	return rest
}

// pass handles the events that it has not seen.
func (f *follower) pass(ctx context.Context) (atEnd bool, err error) {
	for caughtUp := f.catchUp == nil; ctx.Err() == nil && f.active() && !f.reassigned(); {
		info, events, err := f.c.events(f.seen, eventsPerPage)
		switch {
		case errors.Is(err, errBehind), err == nil && info.Generation < f.done.generation:
			return false, nil // the replica is still replaying its log
		case err != nil:
			return false, err
		case info.Generation > f.done.generation:
			err = f.rewind()
		case len(events) == 0:
			f.lastPass.note()
			return true, nil
		case !caughtUp && !f.areNews(events):
			caughtUp, err = true, f.catchUp(ctx, f.seen)
		default:
			err = f.handle(ctx, events)
		}
		if err != nil {
			return false, err
		}
		f.saveIfDue()
	}
	return false, ctx.Err()
}

func (f *follower) areNews(events []meta.Event) bool {
	return len(events) < eventsPerPage && f.lastPass.age() < maxLag
}

func (f *follower) handle(ctx context.Context, events []meta.Event) error {
	err := f.keep(ctx, events, f.areNews(events))
	end := events[len(events)-1].At
	if errors.Is(err, ErrLost) {
		f.losses.add(span{f.seen, end})
		f.c.s.config.Log.Error("file content is lost", "container", f.c.id, "cause", err)
		err = nil
	}
	switch {
	case err == nil && f.done.at == f.seen:
		f.advance(position{f.done.generation, end}, end)
	case err == nil || errors.Is(err, ErrUnreachable):
		f.advance(f.done, end)
	default:
		return err
	}
	return nil
}

func (f *follower) advance(done position, seen meta.Cursor) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if done.generation != f.done.generation || before(f.tried, seen) {
		f.tried = seen
	}
	f.done, f.seen = done, seen
}

func (f *follower) position() (done position, seen meta.Cursor) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.done, f.seen
}

// reach says how far the follower has come, and whether that is known to be the end.
func (f *follower) reach() (done position, tried meta.Cursor, atEnd bool) {
	if f.reassigned() {
		return position{}, meta.Cursor{}, false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	select {
	case <-f.moreToTry:
		return f.done, f.tried, false
	default:
		return f.done, f.tried, f.moreToTry != nil
	}
}
