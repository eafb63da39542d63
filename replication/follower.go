package replication

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	eventsPerPage = 1024
	idleInterval  = 250 * time.Millisecond
	saveInterval  = 5 * time.Second
	maxRetryPause = 15 * time.Second
)

// follower trails the committed events, and has keep fetch the blobs that they
// call for. Events whose blobs are out of reach leave a gap, which it comes
// back to; in the meantime it goes on with the later ones.
type follower struct {
	s      *Service
	file   string
	active func() bool
	// keep is told whether the events are news, whose writer may still be pushing.
	keep func(ctx context.Context, events []meta.Event, news bool) error

	losses   losses
	saved    meta.Cursor // on disk
	lastSave moment
	lastPass moment // when it last came to the end of the events

	mu   sync.Mutex  // for readers: only run writes these
	done meta.Cursor // nothing up to here is owed
	seen meta.Cursor // ahead of done if there is a gap
}

func cursorFields(at *meta.Cursor) func(*codec.Codec) {
	return func(c *codec.Codec) {
		codec.Uint(c, &at.Index)
		codec.Uint(c, &at.Seq)
	}
}

// fields are those of the follower's file.
func (f *follower) fields(at *meta.Cursor) func(*codec.Codec) {
	return func(c *codec.Codec) {
		cursorFields(at)(c)
		f.losses.fields(c)
	}
}

func (f *follower) load() error {
	err := loadRecord(f.s.config.Disk, f.file, f.fields(&f.saved))
	if errors.Is(err, codec.ErrMalformed) {
		f.s.config.Log.Warn("a cursor is damaged; checking every version again", "file", f.file)
		f.saved, f.losses, err = meta.Cursor{}, losses{}, nil
	}
	f.done, f.seen = f.saved, f.saved
	return err
}

func (f *follower) run() {
	ctx := f.s.life
	defer f.save()
	var delay backoff
	var retry time.Time // when to go back to a gap, or on after a failure
	stuck := false
	for pause(ctx, pollInterval) == nil { // commits come in bursts
		changed := f.s.config.Replica.Changed()
		due := !time.Now().Before(retry)
		switch {
		case !f.active():
			f.lastPass.forget()
		case due || !stuck:
			if due {
				f.advance(f.done, f.done)
			}
			err := f.pass(ctx)
			f.retryLosses(ctx)
			if stuck = err != nil; stuck && delay == (backoff{}) && ctx.Err() == nil {
				f.s.config.Log.Warn("cannot keep the blobs that this node should have; still trying", "error", err)
			}
			if !stuck && f.done == f.seen {
				delay = backoff{}
			} else if due {
				retry = time.Now().Add(delay.next(maxRetryPause))
			}
		}
		f.saveIfDue()
		select {
		case <-changed:
		case <-time.After(idleInterval):
		case <-ctx.Done():
		}
	}
}

// pass handles the events that it has not seen.
func (f *follower) pass(ctx context.Context) error {
	for ctx.Err() == nil {
		events, err := f.s.events(f.seen, eventsPerPage)
		if err != nil {
			return err
		}
		if len(events) == 0 {
			f.lastPass.note()
			return nil
		}
		news := len(events) < eventsPerPage && f.lastPass.age() < maxLag
		err = f.keep(ctx, events, news)
		end := events[len(events)-1].At
		if errors.Is(err, ErrLost) {
			f.losses.add(span{f.seen, end})
			f.s.config.Log.Error("file content is lost", "error", err)
			err = nil
		}
		switch {
		case err == nil && f.done == f.seen:
			f.advance(end, end)
		case err == nil || errors.Is(err, ErrUnreachable):
			f.advance(f.done, end)
		default:
			return err
		}
		f.saveIfDue()
	}
	return ctx.Err()
}

func (f *follower) advance(done, seen meta.Cursor) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.done, f.seen = done, seen
}

func (f *follower) position() (done, seen meta.Cursor) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.done, f.seen
}

func (f *follower) saveIfDue() {
	if f.lastSave.age() >= saveInterval {
		f.save()
	}
}

// save records the cursor, after the blobs and marks that it vouches for. A
// failure costs only a longer check after the next start.
func (f *follower) save() {
	at := f.done
	if at == f.saved && !f.losses.unsaved {
		return
	}
	f.lastSave.note()
	err := f.s.store.Sync()
	if err == nil {
		err = saveRecord(f.s.config.Disk, f.file, f.fields(&at))
	}
	if err != nil {
		f.s.config.Log.Debug("cannot save a cursor", "file", f.file, "error", err)
		return
	}
	f.saved, f.losses.unsaved = at, false
}

func (s *Service) events(after meta.Cursor, limit int) (events []meta.Event, err error) {
	err = s.config.Replica.Read(func(t meta.Tree) error {
		events, err = t.Events(after, limit)
		return err
	})
	return events, err
}
