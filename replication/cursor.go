package replication

import (
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// position is a place among a container's events. A failover cuts the log back and
// goes on differently, so a cursor means something only with the last failover before it.
type position struct {
	generation uint64
	at         meta.Cursor
}

func cursorFields(at *meta.Cursor) func(*codec.Codec) {
	return func(c *codec.Codec) {
		codec.Uint(c, &at.Index)
		codec.Uint(c, &at.Seq)
	}
}

// fields are those of the follower's file.
func (f *follower) fields(p *position, duty *uint64) func(*codec.Codec) {
	return func(c *codec.Codec) {
		codec.Uint(c, &p.generation)
		cursorFields(&p.at)(c)
		codec.Uint(c, duty)
		f.losses.fields(c)
	}
}

func (f *follower) load() error {
	s := f.c.s
	err := loadRecord(s.config.Disk, f.file, f.fields(&f.saved, &f.savedDuty))
	if errors.Is(err, codec.ErrMalformed) {
		s.config.Log.Warn("a cursor is damaged; checking every version again", "file", f.file)
		f.saved, f.losses, err = position{}, losses{}, nil
	}
	f.done, f.seen, f.tried, f.doneDuty = f.saved, f.saved.at, f.saved.at, f.savedDuty
	return err
}

// reassigned reports whether the follower has had another duty than its positions are for.
// That the old one is back does not help: a sweep may have come in between.
func (f *follower) reassigned() bool {
	if f.duty == nil {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	duty, known := f.duty()
	f.strayed = f.strayed || known && duty != f.doneDuty
	return f.strayed
}

// takeUpDuty goes back to the first event, if the follower has been reassigned.
func (f *follower) takeUpDuty() {
	if !f.reassigned() {
		return
	}
	f.mu.Lock()
	f.doneDuty, _ = f.duty()
	f.strayed, f.done.at, f.seen, f.tried, f.moreToTry = false, meta.Cursor{}, meta.Cursor{}, meta.Cursor{}, nil
	f.mu.Unlock()
	f.losses, f.stuck, f.delay, f.retryAt = losses{}, false, backoff{}, time.Time{}
	f.lastPass.forget()
	if f.saved != (position{}) {
		f.save() // a restart must not find the old position, should the old duty be back by then
	}
}

func (f *follower) unsaved() bool {
	return f.done != f.saved || f.done != (position{}) && f.doneDuty != f.savedDuty || f.losses.unsaved || f.tally != nil && f.tally.pending()
}

func (f *follower) saveIfDue() {
	if f.lastSave.age() >= saveInterval {
		f.save()
	}
}

// save records the cursor, after the blobs and marks that it vouches for. A
// failure costs only a longer check after the next start.
func (f *follower) save() {
	if !f.unsaved() {
		return
	}
	s, done := f.c.s, f.done
	f.lastSave.note()
	err := s.store.Sync()
	if err == nil && f.tally != nil {
		err = f.tally.flush()
	}
	if err == nil {
		err = saveRecord(s.config.Disk, f.file, f.fields(&done, &f.doneDuty))
	}
	if err != nil {
		s.config.Log.Debug("cannot save a cursor", "file", f.file, "cause", err)
		return
	}
	f.saved, f.savedDuty, f.losses.unsaved = done, f.doneDuty, false
}

// rewind goes back to where the follower's history and the replica's part.
func (f *follower) rewind() error {
	var info meta.Info
	var fork meta.Cursor
	err := f.c.replica.Read(func(t meta.Tree) (err error) {
		if info, err = t.Info(); err == nil {
			fork.Index, err = t.FailoverAfter(f.done.generation)
		}
		return err
	})
	if err == nil {
		err = f.cutBack()
	}
	if err != nil {
		return err
	}
	f.losses.cut(fork)
	f.advance(position{info.Generation, earlier(f.done.at, fork)}, earlier(f.seen, fork))
	return nil
}

func before(a, b meta.Cursor) bool { return a.Index < b.Index || a.Index == b.Index && a.Seq < b.Seq }

func earlier(a, b meta.Cursor) meta.Cursor {
	if before(a, b) {
		return a
	}
	return b
}

// events returns some events, and the Info of the state that they were read from.
// It fails with errBehind if the replica has nothing yet.
func events(f *meta.Forest, id ident.Container, after meta.Cursor, limit int) (info meta.Info, page []meta.Event, err error) {
	err = f.Read(id, func(t meta.Tree) error {
		if info, err = t.Info(); errors.Is(err, meta.ErrNotFound) {
			return behind(id)
		}
		if err == nil {
			page, err = t.Events(after, limit)
		}
		return err
	})
	return info, page, err
}

func (c *Container) events(after meta.Cursor, limit int) (meta.Info, []meta.Event, error) {
	return events(c.s.config.Forest, c.id, after, limit)
}
