package volume

import (
	"log/slog"
	"slices"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// Writers wait while the outbox holds this much.
	maxOutboxOps   = 8192
	maxOutboxBytes = 16 << 20
	// And, unless theirs is empty, while those of all containers hold this much.
	maxOutboxesBytes = 64 << 20
	// And while it is this far behind, since a recall has to wait for all of it.
	maxOutboxAge = 2 * time.Second

	// syncDelay gathers ops that nobody waits for into one sync and one
	// command, well within the second that a power loss may take.
	syncDelay = 100 * time.Millisecond
	// retryDelay paces work that failed for a reason that may pass.
	retryDelay = time.Second
)

// outbox is the durable queue of the ops that this node has issued in one
// container, and has not yet seen applied.
type outbox struct {
	blobs     Blobs
	log       *slog.Logger
	allBytes  *atomic.Int64 // in the outboxes of all containers
	added     wait.Bell     // there is something to sync
	urgent    wait.Bell     // and somebody is waiting
	ready     wait.Bell     // there is something to ship
	unblocked wait.Bell     // a lease that held up what was shipped may have ended

	mu      sync.Mutex
	journal *journal
	tickets []*ticket // in sequence
	bytes   int
	issued  uint64   // the sequence number of the last op
	syncing uint64   // of the last that a sync has begun for, whose blobs may leave
	synced  uint64   // of the last that is on disk, with its blobs
	settled uint64   // of the last that was applied
	lastIno meta.Ino // the highest number that has been given out
	stall   *stall
	used    bool // it has had ops since it was opened
	closed  bool

	gathering gathering
}

// stall tells those who wait that the outbox cannot move for the present.
type stall struct {
	begun chan struct{}
	err   error
}

// count takes note of a ticket that has entered.
func (o *outbox) count(t *ticket) {
	o.issued, o.bytes, o.used = t.op.Seq, o.bytes+t.recordBytes, true
	o.allBytes.Add(int64(t.recordBytes))
	o.lastIno = max(o.lastIno, meta.LastInoOf(t.op.Change))
}

// next returns the sequence number that the next op must have, and the last inode
// number that is taken. Neither ever goes back, although the log may.
func (o *outbox) next() (seq uint64, lastIno meta.Ino) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.issued + 1, o.lastIno
}

// skipTo passes over the numbers that another queue has used.
func (o *outbox) skipTo(seq uint64, lastIno meta.Ino) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.lastIno = max(o.lastIno, lastIno); seq > o.issued {
		o.issued, o.synced = seq, seq
	}
}

// hasHole reports whether a failover has lost ops that had left the outbox.
func (o *outbox) hasHole() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.issued-uint64(len(o.tickets)) > o.settled
}

// inHole reports whether an op is one of those.
func (o *outbox) inHole(seq uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.settled < seq && seq <= o.issued-uint64(len(o.tickets))
}

// followsHole reports whether an op is the oldest, and a failover has lost those before it.
func (o *outbox) followsHole(t *ticket) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.tickets) > 0 && o.tickets[0] == t && t.op.Seq > o.settled+1
}

// add appends an op. From then on it survives the death of the process.
func (o *outbox) add(t *ticket) (err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return meta.ErrNotFound // its container has been removed
	}
	if t.recordBytes, err = o.journal.append(record{ticket: t}.encode); err != nil {
		return err
	}
	t.at, t.done, t.addedAt = o.journal.tail(), make(chan struct{}), time.Now()
	t.at.offset -= int64(t.recordBytes)
	o.tickets = append(o.tickets, t)
	o.count(t)
	o.added.Ring()
	o.gathering.joined(t, len(o.tickets))
	return nil
}

// leansOnLeases reports whether the op that is next to commit may have been made under one.
func (o *outbox) leansOnLeases() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.tickets) > 0 && !o.tickets[0].op.IsRequest()
}

// full returns the op that must leave before another may enter, if any.
func (o *outbox) full() *ticket {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.tickets) == 0 || len(o.tickets) < maxOutboxOps && o.bytes < maxOutboxBytes &&
		o.allBytes.Load() < maxOutboxesBytes && time.Since(o.tickets[0].addedAt) < maxOutboxAge {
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
func (o *outbox) settle(applied meta.Origin) []*ticket {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.issued, o.synced, o.settled = max(o.issued, applied.Seq), max(o.synced, applied.Seq), applied.Seq
	o.lastIno = max(o.lastIno, applied.LastIno)
	count := o.after(applied.Seq)
	if count > 0 {
		o.gathering.committed(count, len(o.tickets))
	}
	return o.take(count)
}

// take removes the oldest tickets.
func (o *outbox) take(count int) []*ticket {
	taken, bytes := slices.Clone(o.tickets[:count]), 0
	o.tickets = slices.Delete(o.tickets, 0, count)
	for _, t := range taken {
		bytes += t.recordBytes
	}
	o.bytes -= bytes
	o.allBytes.Add(-int64(bytes))
	return taken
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
