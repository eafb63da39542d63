package replication

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	maxLosses = 256
	// Lost blobs are looked for after a start, and then less and less often.
	minLossPause = time.Minute
	maxLossPause = time.Hour
)

// losses are the stretches of events for which a follower found no copy of some
// blob. One may yet turn up: in the cache of a node that was away, or on a disk
// that is put back.
type losses struct {
	spans   []span
	unsaved bool
	due     time.Time
	pause   time.Duration
}

// span is the events after one cursor, through another.
type span struct{ after, through meta.Cursor }

func (l *losses) fields(c *codec.Codec) {
	codec.Slice(c, &l.spans, func(s *span, c *codec.Codec) {
		cursorFields(&s.after)(c)
		cursorFields(&s.through)(c)
	})
}

func (l *losses) add(s span) {
	if slices.ContainsFunc(l.spans, func(old span) bool { return !before(s.after, old.after) && !before(old.through, s.through) }) {
		return
	}
	if len(l.spans) == maxLosses { // the last one grows to cover it
		last := l.spans[maxLosses-1]
		if l.spans = l.spans[:maxLosses-1]; before(last.after, s.after) {
			s.after = last.after
		}
		if before(s.through, last.through) {
			s.through = last.through
		}
	}
	l.spans, l.unsaved = append(l.spans, s), true
	l.pause, l.due = minLossPause, time.Now().Add(minLossPause)
}

// cut forgets what lay beyond a cursor.
func (l *losses) cut(at meta.Cursor) {
	l.spans = slices.DeleteFunc(l.spans, func(s span) bool { return !before(s.after, at) })
	for i := range l.spans {
		l.spans[i].through = earlier(l.spans[i].through, at)
	}
}

// retryLosses goes over the losses again, if it is time, and forgets those that
// have been made good.
func (f *follower) retryLosses(ctx context.Context) {
	l := &f.losses
	if len(l.spans) == 0 || time.Now().Before(l.due) {
		return
	}
	l.spans = slices.DeleteFunc(l.spans, func(s span) bool {
		found := f.retry(ctx, s) == nil
		l.unsaved = l.unsaved || found
		return found
	})
	l.pause = min(max(2*l.pause, minLossPause), maxLossPause)
	l.due = time.Now().Add(l.pause)
}

func (f *follower) retry(ctx context.Context, s span) (failure error) {
	for at := s.after; before(at, s.through) && ctx.Err() == nil; {
		info, events, err := f.c.events(at, eventsPerPage)
		if err != nil || info.Generation != f.done.generation {
			return errors.Join(err, ErrUnreachable)
		}
		if len(events) == 0 {
			if s.through.Seq == 0 { // it was cut where a generation began
				break
			}
			return ErrUnreachable // the replica is still replaying its log
		}
		at = events[len(events)-1].At
		events = slices.DeleteFunc(events, func(e meta.Event) bool { return before(s.through, e.At) })
		if err := f.keep(ctx, events, false); err != nil {
			failure = err
		}
	}
	return errors.Join(failure, ctx.Err())
}
