package ledger

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/hc"
)

const (
	// gatherDelay lets commands that are proposed together share a slot.
	gatherDelay = 2 * time.Millisecond
	// rideDelay is how long an attached command waits for a slot to ride in.
	rideDelay = 5 * time.Second

	// A slot ends with the command that takes it past slotBytes. Its changes wait in memory.
	slotBytes = 1 << 20

	maxQueued      = 4096
	maxQueuedBytes = 32 << 20
)

// queue is the commands that have yet to commit, oldest first. Those that are on their
// way to a slot are still at its front.
type queue struct {
	list  []*queued
	bytes int
}

type queued struct {
	command
	due  time.Time // when it is worth a slot
	done chan struct{}
}

// enqueue returns a channel that is closed once a command is applied. Callers repeat what
// has not committed in time, and a slot may take longer, so a repeat only joins the original.
func (l *Ledger) enqueue(tag Tag, data []byte, patience time.Duration) (<-chan struct{}, error) {
	if len(data) == 0 || len(data) > hc.MaxCommandBytes {
		return nil, fmt.Errorf("a command has %d bytes, and must have 1 to %d", len(data), hc.MaxCommandBytes)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	select {
	case <-l.stopped:
		return nil, l.err
	default:
	}
	q, due := &l.queue, time.Now().Add(patience)
	i := slices.IndexFunc(q.list, func(c *queued) bool { return c.tag == tag && bytes.Equal(c.data, data) })
	switch {
	case i >= 0 && !due.Before(q.list[i].due):
		return q.list[i].done, nil
	case i >= 0:
		q.list[i].due = due
	case len(q.list) >= maxQueued || q.bytes+len(data) > maxQueuedBytes:
		return nil, ErrBusy
	default:
		i, q.bytes = len(q.list), q.bytes+len(data)
		q.list = append(q.list, &queued{command{tag, bytes.Clone(data)}, due, make(chan struct{})})
	}
	ring(l.wake)
	return q.list[i].done, nil
}

// dueIn returns how long it is until the queue wants a slot, if that is within a limit.
func (q *queue) dueIn(limit time.Duration) time.Duration {
	for _, c := range q.list {
		limit = min(limit, time.Until(c.due))
	}
	return limit
}

// front returns the commands for one slot.
func (q *queue) front() (commands []command) {
	for i, room := 0, slotBytes; i < len(q.list) && room > 0; i++ {
		commands, room = append(commands, q.list[i].command), room-len(q.list[i].data)
	}
	return commands
}

// finish takes out the first commands, which have been applied.
func (q *queue) finish(count int) {
	for _, c := range q.list[:count] {
		q.bytes -= len(c.data)
		close(c.done)
	}
	q.list = slices.Delete(q.list, 0, count)
}
