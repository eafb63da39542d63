package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// client appends a page to a file of its own and syncs it, again and again.
type client struct {
	dir   string // of its file, below the mount
	noise *noise
	pace  time.Duration // the least time from one write to the next
	// patient has it try again after ETIMEDOUT, which is otherwise a failure.
	patient bool

	stopping atomic.Bool
	done     chan struct{}

	mu    sync.Mutex
	acked commits
}

// start sets the client to work until stop. It calls fail if it cannot go on.
//
// Its thread gets a file table of its own. Otherwise every command that is run
// would inherit the file and close it, which publishes it, and waits for a sync
// that is under way. No command may be running now: the table would hold its pipes open.
func (c *client) start(mount string, fail func(error)) {
	c.done = make(chan struct{})
	apart := make(chan struct{})
	go func() {
		defer close(c.done)
		runtime.LockOSThread() // for good: no other goroutine may get its table
		err := os.NewSyscallError("unshare", unix.Unshare(unix.CLONE_FILES))
		close(apart)
		if err == nil {
			err = c.work(filepath.Join(mount, c.dir))
		}
		if err != nil {
			fail(fmt.Errorf("the client in %s, after %d writes: %w", c.dir, len(c.commits()), err))
		}
	}()
	<-apart
}

// work does without os.File, whose poller and finalizer use the process's table.
func (c *client) work(dir string) error {
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	var fd int
	err := c.call("open", func() (err error) {
		fd, err = unix.Open(filepath.Join(dir, bigName), unix.O_WRONLY|unix.O_CREAT, 0o644)
		return err
	})
	if err != nil {
		return err
	}
	page := make([]byte, pageBytes)
	for offset := int64(0); err == nil && !c.stopping.Load(); offset += pageBytes {
		next := time.Now().Add(c.pace)
		c.noise.fill(page, offset)
		err = c.call("write", func() error {
			_, err := unix.Pwrite(fd, page, offset) // check would find a short one
			return err
		})
		if err == nil {
			err = c.call("fsync", func() error { return unix.Fsync(fd) })
		}
		if err == nil {
			c.mu.Lock()
			c.acked = append(c.acked, time.Now())
			c.mu.Unlock()
			time.Sleep(time.Until(next))
		}
	}
	return errors.Join(err, os.NewSyscallError("close", unix.Close(fd)))
}

func (c *client) call(name string, f func() error) error {
	for {
		switch err := f(); {
		case errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.ETIMEDOUT) && c.patient && !c.stopping.Load():
			time.Sleep(c.pace)
		default:
			return os.NewSyscallError(name, err)
		}
	}
}

func (c *client) commits() commits {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.acked
}

// stop lets the clients finish the writes that they have begun.
func stop(clients []*client) {
	for _, c := range clients {
		c.stopping.Store(true)
	}
	for _, c := range clients {
		<-c.done
	}
}

// check wants a mount to show every write that was acknowledged, and no other.
func (c *client) check(ctx context.Context, mount string) error {
	size := int64(len(c.commits())) * pageBytes
	dir := filepath.Join(mount, c.dir)
	if err := checkSize(filepath.Join(dir, bigName), size); err != nil {
		return err
	}
	return withBig(inputs{noise: c.noise}, dir, os.O_RDONLY, pageBytes, func(f bigFile) (err error) {
		for offset := int64(0); offset < size && err == nil; offset += pageBytes {
			err = f.expect(ctx, offset, offset)
		}
		return err
	})
}
