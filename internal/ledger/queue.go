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

	// A slot ends with the command that takes it past slotBytes. Its changes wait in memory.
	slotBytes = 1 << 20

	maxQueued      = 1024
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
	at   time.Time
	done chan struct{}
}

// enqueue returns a channel that is closed once a command is applied. A repeat joins the
// original if no other of its machine is between them, or if it may overtake those.
func (l *Ledger) enqueue(tag Tag, data []byte, overtakes bool) (<-chan struct{}, error) {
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
	q := &l.queue
	for _, c := range slices.Backward(q.list) {
		if c.tag == tag && bytes.Equal(c.data, data) {
			return c.done, nil
		} else if c.tag == tag && !overtakes {
			break
		}
	}
	if len(q.list) >= maxQueued || q.bytes+len(data) > maxQueuedBytes {
		return nil, ErrBusy
	}
	c := &queued{command{tag, bytes.Clone(data)}, time.Now(), make(chan struct{})}
	q.list, q.bytes = append(q.list, c), q.bytes+len(data)
	l.wake.Ring()
	return c.done, nil
}

// dueIn returns how long it is until the queue wants a slot, if that is within a limit.
func (q *queue) dueIn(limit time.Duration) time.Duration {
	if len(q.list) == 0 {
		return limit
	}
	return min(limit, gatherDelay-time.Since(q.list[0].at))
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
