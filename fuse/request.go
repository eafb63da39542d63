package fuse

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"strconv"
	"sync"
	"syscall"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fluidfs/fluidfs/internal/volume"
)

// killPollEvery is how soon a process that is killed while it waits gets free.
const killPollEvery = 50 * time.Millisecond

// opSetLkw waits for a lock, so the time that it takes says nothing of the mount.
const opSetLkw = 33

// serve runs a handler and turns its error into the kernel's answer.
func (fs *fileSystem) serve(interrupted <-chan struct{}, in *gofuse.InHeader, handle func(*request) error) gofuse.Status {
	if !fs.calls.enter() {
		return gofuse.Status(syscall.ENOTCONN)
	}
	defer fs.calls.leave()
	if in.Opcode != opSetLkw {
		defer fs.meter.Begin().End()
	}
	r := &request{pid: in.Pid, interrupted: interrupted, closing: fs.calls.closing, conn: fs.conn}
	defer r.finish()
	status := fs.status(in, handle(r))
	if status == gofuse.EINTR && fs.calls.isClosing() {
		// Callers repeat an interrupted call, and would do so beneath the mount.
		return gofuse.Status(syscall.ENOTCONN)
	}
	return status
}

// request is the context of a call. It ends when its caller is being killed, or
// the mount is going.
//
// The kernel interrupts a call for any signal, and some programs get hundreds a
// second. Most do not expect EINTR from a file, and an op that is abandoned may
// commit all the same, so an interrupt is only a reason to look for a fatal one.
type request struct {
	conn        *conn
	pid         uint32
	interrupted <-chan struct{}
	closing     <-chan struct{}

	// Most calls never wait, so the watch starts only when Done is asked for.
	mu       sync.Mutex
	done     chan struct{}
	finished chan struct{}
	over     bool
}

// Thread makes a request a volume.Caller.
func (r *request) Thread() uint32 { return r.pid }

var _ volume.Caller = (*request)(nil)

func (r *request) Deadline() (time.Time, bool) { return time.Time{}, false }
func (r *request) Value(any) any               { return nil }

func (r *request) Done() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.done == nil {
		r.done, r.finished = make(chan struct{}), make(chan struct{})
		if r.over {
			close(r.done)
		} else {
			r.conn.waiting()
			go r.watch()
		}
	}
	return r.done
}

func (r *request) Err() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	select {
	case <-r.done:
		return context.Canceled
	default:
		return nil
	}
}

func (r *request) finish() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.over = true
	if r.finished != nil {
		close(r.finished)
	}
}

func (r *request) watch() {
	defer close(r.done)
	// The kernel interrupts a call only once, so a later signal must be polled for.
	var poll <-chan time.Time
	for interrupted := r.interrupted; ; poll = time.After(killPollEvery) {
		select {
		case <-r.finished:
			return
		case <-r.closing:
			return
		case <-interrupted:
			interrupted = nil
		case <-poll:
			if beingKilled(r.pid) {
				return
			}
		}
	}
}

// beingKilled reports whether a thread has a fatal signal pending, which the
// kernel shows as SIGKILL, whatever it was.
func beingKilled(pid uint32) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return false // it is hidden from us, and gets free at the timeout
	}
	for line := range bytes.Lines(status) {
		if mask, ok := bytes.CutPrefix(line, []byte("SigPnd:")); ok {
			pending, _ := strconv.ParseUint(string(bytes.TrimSpace(mask)), 16, 64)
			return pending&(1<<(syscall.SIGKILL-1)) != 0
		}
	}
	return false
}

// gate keeps calls away from a volume that is closing. A mount that was busy
// outlives its unmounting, and goes on sending them.
type gate struct {
	mu      sync.RWMutex
	closing chan struct{}
}

func (g *gate) enter() bool {
	g.mu.RLock()
	if g.isClosing() {
		g.mu.RUnlock()
		return false
	}
	return true
}

func (g *gate) isClosing() bool {
	select {
	case <-g.closing:
		return true
	default:
		return false
	}
}

func (g *gate) leave() { g.mu.RUnlock() }

// close ends the calls under way, and returns when they have.
func (g *gate) close() {
	close(g.closing)
	g.mu.Lock()
	defer g.mu.Unlock()
}
