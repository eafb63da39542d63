package integration

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"sync"
	"time"
)

// violation is an outcome that no fault excuses.
type violation struct{ error }

func broken(format string, args ...any) error { return violation{fmt.Errorf(format, args...)} }

// demand ends the campaign, from any of its goroutines, if there is an error.
func (c *campaign) demand(err error) {
	c.t.Helper()
	if err != nil && c.ctx.Err() == nil {
		c.journal.Print("FAILURE: ", err)
		c.t.Fatal(err)
	}
	c.stopIfFailed()
}

func (c *campaign) stopIfFailed() {
	if c.ctx.Err() != nil {
		runtime.Goexit()
	}
}

func (c *campaign) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-c.ctx.Done():
	}
	c.stopIfFailed()
}

// insist repeats something that faults may hinder, but not for ever.
func (c *campaign) insist(what string, try func() error) {
	c.t.Helper()
	for deadline := time.Now().Add(longPatience); ; c.sleep(250 * time.Millisecond) {
		err := try()
		if err == nil {
			return
		}
		c.journal.Printf("waiting until %s: %v", what, err)
		if _, hopeless := errors.AsType[violation](err); hopeless || time.Now().After(deadline) {
			c.demand(fmt.Errorf("gave up waiting until %s: %w", what, err))
		}
	}
}

// spawn runs f beside others. If it fails, they all stop.
func (c *campaign) spawn(group *sync.WaitGroup, f func()) {
	group.Add(1)
	c.tasks.Go(func() {
		defer group.Done()
		defer func() {
			if c.t.Failed() {
				c.cancel()
			}
		}()
		f()
	})
}

// await waits for a group, or for a failure.
func (c *campaign) await(group *sync.WaitGroup) {
	done := make(chan struct{})
	go func() { group.Wait(); close(done) }()
	select {
	case <-done:
	case <-c.ctx.Done():
	}
	c.stopIfFailed()
}

// endIfFailed stops all that is going on after a failure, and keeps what may explain it.
func (c *campaign) endIfFailed() {
	if !c.t.Failed() {
		return
	}
	c.cancel()
	c.t.Logf("seed %d failed in round %d; %s has the journal, and the nodes' logs, goroutines and data. The schedule was:\n%v", c.seed, c.rounds, c.dir, c.schedule)
	var group sync.WaitGroup
	c.joining.Lock()
	nodes := slices.Clone(c.nodes)
	c.joining.Unlock()
	for _, n := range nodes {
		group.Go(func() { // as far as it can be had
			stacks, _ := n.profile("goroutine?debug=2")
			status, _, _ := n.tryCtl("status")
			_ = os.WriteFile(n.mount+".state", append([]byte(status), stacks...), 0o600)
			_ = exec.Command("rsync", "-a", "--exclude=ballast", n.data+"/", n.mount+".data").Run()
		})
	}
	group.Wait()
	c.tasks.Wait()
}
