package rpc

import (
	"sync"
	"sync/atomic"
)

// warmGoroutines is how many wait for the next call. A new one would spend longer on
// growing its stack than a small call spends in the server.
const warmGoroutines = 64

// crew runs functions side by side, on goroutines that it uses again.
type crew struct {
	next    chan func() // is taken from by those that are idle
	idle    atomic.Int32
	members sync.WaitGroup
}

func newCrew() *crew { return &crew{next: make(chan func())} }

// Go never waits.
func (c *crew) Go(work func()) {
	select {
	case c.next <- work:
	default:
		c.members.Go(func() {
			for ; work != nil; work = c.rest() {
				work()
			}
		})
	}
}

// rest returns more work, or nil if the goroutine is not needed.
func (c *crew) rest() func() {
	defer c.idle.Add(-1)
	if c.idle.Add(1) > warmGoroutines {
		return nil
	}
	return <-c.next
}

// dismiss returns when all work is done. There may be no more.
func (c *crew) dismiss() {
	close(c.next)
	c.members.Wait()
}
