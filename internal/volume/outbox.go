package volume

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sort"
	"sync"
	"syscall"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
)

const (
	// Writers wait while the outbox holds this much.
	maxOutboxOps   = 8192
	maxOutboxBytes = 16 << 20
	// And while it is this far behind, since a recall has to wait for all of it.
	maxOutboxAge = 2 * time.Second

	// syncDelay gathers ops that nobody waits for into one sync and one
	// command, well within the second that a power loss may take.
	syncDelay = 100 * time.Millisecond
	// retryDelay paces work that failed for a reason that may pass.
	retryDelay = time.Second
)

// outbox is the durable queue of the ops that this node has issued, and has not
// yet seen applied.
type outbox struct {
	blobs     Blobs
	log       *slog.Logger
	added     bell // there is something to sync
	urgent    bell // and somebody is waiting
	ready     bell // there is something to ship
	unblocked bell // a lease that held up what was shipped may have ended

	mu      sync.Mutex
	journal *journal
	tickets []*ticket // in sequence
	bytes   int
	issued  uint64 // the sequence number of the last op
	syncing uint64 // of the last that a sync has begun for, whose blobs may leave
	synced  uint64 // of the last that is on disk, with its blobs
	settled uint64 // of the last that was applied
	stall   *stall
}

// stall tells those who wait that the outbox cannot move for the present.
type stall struct {
	begun chan struct{}
	err   error
}

func openOutbox(fs disk.FS, blobs Blobs, log *slog.Logger) (*outbox, error) {
	o := &outbox{
		blobs: blobs, log: log, added: newBell(), urgent: newBell(), ready: newBell(), unblocked: newBell(),
		stall: &stall{begun: make(chan struct{})},
	}
	var err error
	o.journal, err = openJournal(fs, func(at place, data []byte) error {
		var r record
		if codec.Decode(data, r.code) != nil {
			return damaged(at)
		}
		if o.synced = max(o.synced, r.mark); r.ticket != nil {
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
		o.issued, o.bytes = t.op.Seq, o.bytes+t.recordBytes
	}
	o.urgent.ring()
	o.added.ring()
	return o, nil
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

// nextSeq returns the sequence number that the next op must have.
func (o *outbox) nextSeq() uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.issued + 1
}

// add appends an op. From then on it survives the death of the process.
func (o *outbox) add(t *ticket) (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if t.recordBytes, err = o.journal.append(record{ticket: t}.encode); err != nil {
		return err
	}
	t.at, t.done, t.addedAt = o.journal.tail(), make(chan struct{}), time.Now()
	t.at.offset -= int64(t.recordBytes)
	o.tickets, o.issued, o.bytes = append(o.tickets, t), t.op.Seq, o.bytes+t.recordBytes
	o.added.ring()
	return nil
}

// full returns the op that must leave before another may enter, if any.
func (o *outbox) full() *ticket {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.tickets) == 0 ||
		len(o.tickets) < maxOutboxOps && o.bytes < maxOutboxBytes && time.Since(o.tickets[0].addedAt) < maxOutboxAge {
		return nil
	}
	return o.tickets[0]
}

func (o *outbox) last() *ticket {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.tickets) == 0 {
		return nil
	}
	return o.tickets[len(o.tickets)-1]
}

func (o *outbox) pending() []*ticket {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.tickets)
}

// after returns the index of the first ticket past a sequence number.
func (o *outbox) after(seq uint64) int {
	return sort.Search(len(o.tickets), func(i int) bool { return o.tickets[i].op.Seq > seq })
}

// batch returns about maxBytes of the ops that follow a sequence number and are
// synced or about to be, and the number of the last op that has been applied.
func (o *outbox) batch(after uint64, maxBytes int) (batch []*ticket, settled uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, t := range o.tickets[o.after(after):] {
		if t.op.Seq > max(o.syncing, o.synced) || maxBytes <= 0 {
			break
		}
		batch, maxBytes = append(batch, t), maxBytes-t.recordBytes
	}
	return batch, o.settled
}

// mayLeave reports whether an op is synced.
func (o *outbox) mayLeave(seq uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return seq <= o.synced
}

// settle takes out the ops that the log has applied.
func (o *outbox) settle(through uint64) []*ticket {
	o.mu.Lock()
	defer o.mu.Unlock()
	n := o.after(through)
	settled := slices.Clone(o.tickets[:n])
	o.tickets = slices.Delete(o.tickets, 0, n)
	for _, t := range settled {
		o.bytes -= t.recordBytes
	}
	o.issued, o.synced, o.settled = max(o.issued, through), max(o.synced, through), through
	return settled
}

func (o *outbox) currentStall() *stall {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.stall
}

// stalled fails the calls that are waiting now. Their ops stay queued.
func (o *outbox) stalled(err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.stall.err = err
	close(o.stall.begun)
	o.stall = &stall{begun: make(chan struct{})}
}

// keepSynced runs apart from shipping, so that it never waits for the network.
func (o *outbox) keepSynced(ctx context.Context) error {
	for {
		select {
		case <-o.added:
		case <-ctx.Done():
			return ctx.Err()
		}
		if err := pause(ctx, syncDelay, o.urgent); err != nil {
			return err
		}
		err := o.sync()
		if errors.Is(err, syscall.ENOSPC) && !errors.Is(err, errSync) {
			o.stalled(err)
			o.added.ring()
			err = pause(ctx, retryDelay, o.urgent)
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
	o.syncing = through
	o.mu.Unlock()
	if done {
		return nil
	}
	o.ready.ring() // their blobs can be secured meanwhile
	if err := o.blobs.Sync(); err != nil {
		return err
	}

	o.mu.Lock()
	_, err := o.journal.append(record{mark: through}.encode)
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
	o.ready.ring()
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
		if _, err := o.journal.append(record{mark: o.issued}.encode); err != nil {
			return err
		}
	}
	return o.journal.rotate()
}

func (o *outbox) close() error {
	err := o.sync()
	o.mu.Lock()
	defer o.mu.Unlock()
	return errors.Join(err, o.journal.close())
}
