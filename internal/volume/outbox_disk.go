package volume

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/wait"
)

func openOutbox(fs disk.FS, blobs Blobs, allBytes *atomic.Int64, log *slog.Logger) (*outbox, error) {
	o := &outbox{
		blobs: blobs, log: log, allBytes: allBytes,
		added: wait.NewBell(), urgent: wait.NewBell(), ready: wait.NewBell(), unblocked: wait.NewBell(),
		stall: &stall{begun: make(chan struct{})}, gathering: gathering{over: wait.NewBell()},
	}
	var err error
	o.journal, err = openJournal(fs, func(at place, data []byte) error {
		var r record
		if codec.Decode(data, r.code) != nil {
			return damaged(at)
		}
		if o.synced, o.lastIno = max(o.synced, r.mark), max(o.lastIno, r.lastIno); r.ticket != nil {
			r.ticket.at, r.ticket.recordBytes = at, len(data)
			o.tickets = append(o.tickets, r.ticket)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if err := o.dropIncomplete(); err != nil {
		return nil, errors.Join(err, o.journal.close())
	}
	for _, t := range o.tickets {
		o.count(t)
	}
	o.issued = max(o.issued, o.synced)
	return o, nil
}

// reclaim protects the blobs of the ops that were pending at a restart. Some may have
// been written through another container, which will not know that they are needed.
func (o *outbox) reclaim(ctx context.Context) error {
	for _, t := range o.pending() {
		if need, ok := t.need(); ok {
			if _, err := o.blobs.Reclaim(ctx, need.Recipe, need.Old); err != nil {
				return err
			}
		}
	}
	return nil
}

// dropIncomplete cuts the outbox at the first op that reached the disk while its
// blobs did not. Such an op was never synced, so it has not left this node and
// its number is free again.
func (o *outbox) dropIncomplete() error {
	end := o.journal.tail().offset
	for i, t := range o.tickets {
		need, ok := t.need()
		if !ok || t.op.Seq <= o.synced || t.blobsSynced {
			continue
		}
		complete, err := o.blobs.Reclaim(context.Background(), need.Recipe, need.Old)
		if err != nil {
			return err
		}
		if !complete {
			if t.at.segment != o.journal.tail().segment {
				return damaged(t.at)
			}
			o.tickets, end = o.tickets[:i], t.at.offset
			break
		}
	}
	if bytes := o.journal.found - end; bytes > 0 {
		o.log.Warn("the last changes before a crash had not wholly reached the disk, and are dropped", "bytes", bytes)
	}
	return o.journal.cutAt(end)
}

// keepSynced runs apart from shipping, so that it never waits for the network.
func (o *outbox) keepSynced(ctx context.Context) error {
	for {
		if err := o.added.Wait(ctx); err != nil {
			return err
		}
		if err := wait.ForOr(ctx, syncDelay, o.urgent); err != nil {
			return err
		}
		if err := o.gather(ctx); err != nil {
			return err
		}
		err := o.sync()
		if errors.Is(err, syscall.ENOSPC) && !errors.Is(err, errSync) {
			o.stalled(err)
			o.added.Ring()
			err = wait.ForOr(ctx, retryDelay, o.urgent)
		}
		if err != nil {
			return err
		}
	}
}

// sync makes the ops so far durable, blobs first, and lets them ship.
func (o *outbox) sync() error {
	o.mu.Lock()
	through, done := o.issued, o.issued == o.synced
	if o.syncing = through; !done {
		o.gathering.sentAt = time.Now()
	}
	o.mu.Unlock()
	if done {
		return nil
	}
	o.ready.Ring() // their blobs can be secured meanwhile
	if err := o.blobs.Sync(); err != nil {
		return err
	}

	o.mu.Lock()
	_, err := o.journal.append(record{mark: through, lastIno: o.lastIno}.encode)
	head, end := o.journal.head, o.journal.end
	o.mu.Unlock()
	if err == nil {
		err = syncSegment(head) // unlocked, so that ops keep coming in
	}
	if err != nil {
		return err
	}

	o.mu.Lock()
	defer o.mu.Unlock()
	o.synced, o.journal.synced = max(o.synced, through), end
	o.ready.Ring()
	return o.tidy()
}

// tidy starts a new segment when it is time, and removes those that are done with.
func (o *outbox) tidy() error {
	oldest := o.journal.tail()
	if len(o.tickets) > 0 {
		oldest = o.tickets[0].at
	}
	if err := o.journal.dropBefore(oldest.segment); err != nil || o.journal.end < segmentBytes {
		return err
	}
	// Ops that slipped in during the sync get their mark here, so that recovery
	// never has to cut anything but the last segment.
	if o.issued > o.synced {
		if err := o.blobs.Sync(); err != nil {
			return err
		}
		if _, err := o.journal.append(record{mark: o.issued, lastIno: o.lastIno}.encode); err != nil {
			return err
		}
	}
	return o.journal.rotate()
}

func (o *outbox) close() error {
	err := o.sync()
	o.mu.Lock()
	defer o.mu.Unlock()
	if err == nil && o.used && len(o.tickets) == 0 && o.journal.head != nil {
		// This is only for mayHaveOps, which errs on the safe side without it.
		_, _ = o.journal.append(record{mark: o.issued, lastIno: o.lastIno, drained: true}.encode)
	}
	return errors.Join(err, o.journal.close())
}

// mayHaveOps reports whether an outbox that is not open may have some that have not committed.
func mayHaveOps(fs disk.FS) (may bool) {
	j, err := openJournal(fs, func(_ place, data []byte) error {
		var r record
		err := codec.Decode(data, r.code)
		may = r.ticket != nil || may && !r.drained
		return err
	})
	return err != nil || j.close() != nil || may
}

// erase empties the outbox, on disk too, and returns the ops that were left in it.
func (o *outbox) erase() ([]*ticket, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	old := o.journal
	o.journal, o.synced = &journal{fs: old.fs}, o.issued
	return o.take(len(o.tickets)), errors.Join(old.close(), eraseJournal(old.fs))
}

// discard is erase for good.
func (o *outbox) discard() ([]*ticket, error) {
	o.mu.Lock()
	o.closed = true
	o.mu.Unlock()
	return o.erase()
}
