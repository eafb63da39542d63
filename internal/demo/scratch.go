package demo

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/fluidfs/fluidfs/fuse"
)

const (
	scratchPrefix = "fluidfs-demo-"
	// markName is made once the directory is locked. Nothing without it is removed.
	markName = ".demo"
)

// scratch is the directory that holds all of a demo, which keeps it locked. Whoever
// gets the lock after that removes it: the demo itself, its sweeper if it was
// killed, or the next demo if both were.
type scratch struct {
	dir  string
	lock *os.File
}

func newScratch() (scratch, error) {
	parent, err := filepath.Abs(os.TempDir())
	if err == nil {
		parent, err = filepath.EvalSymlinks(parent)
	}
	var s scratch
	if err == nil {
		sweepLeftovers(parent)
		s.dir, err = os.MkdirTemp(parent, scratchPrefix)
	}
	if err != nil {
		return s, fmt.Errorf("cannot make the demo's directory (%w): set TMPDIR to one that this user can write to", err)
	}
	if s, err = lockScratch(s.dir, 0); err != nil {
		return s, errors.Join(err, os.Remove(s.dir))
	}
	if err := errors.Join(os.WriteFile(filepath.Join(s.dir, markName), nil, 0o600), os.Mkdir(s.data(""), 0o700)); err != nil {
		return s, errors.Join(err, s.remove())
	}
	return s, nil
}

func (s scratch) mount(name string) string { return filepath.Join(s.dir, name) }
func (s scratch) data(name string) string  { return filepath.Join(s.dir, "data", name) }

func lockScratch(dir string, flags int) (s scratch, err error) {
	s.dir = dir
	if s.lock, err = os.OpenFile(dir, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0); err != nil {
		return s, err
	}
	info, err := s.lock.Stat()
	if err == nil && int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() {
		err = fmt.Errorf("%q is another user's", dir)
	}
	if err == nil {
		err = syscall.Flock(int(s.lock.Fd()), syscall.LOCK_EX|flags)
	}
	if err != nil {
		return s, errors.Join(err, s.lock.Close())
	}
	return s, nil
}

// remove leaves the mark for last, so that a removal which is cut short is finished later.
func (s scratch) remove() error {
	defer s.lock.Close()
	for _, m := range machines {
		if err := fuse.Detach(s.mount(m.name)); err != nil {
			return fmt.Errorf("cannot unmount %q (%w): run fusermount3 -uz on it, and remove %q", s.mount(m.name), err, s.dir)
		}
	}
	if err := os.RemoveAll(s.data("")); err != nil {
		return err
	}
	return os.RemoveAll(s.dir)
}

// startSweeper starts a process that calls Sweep, out of reach of the terminal's signals.
func (s scratch) startSweeper(command []string) error {
	cmd := exec.Command(command[0], append(command[1:len(command):len(command)], s.dir)...)
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("starting the process that cleans up after a kill: %w", err)
	}
	return cmd.Process.Release()
}

// Sweep waits until the demo in a directory has ended, and removes what it has left.
func Sweep(dir string) error { return sweep(dir, 0) }

func sweep(dir string, lockFlags int) error {
	if !strings.HasPrefix(filepath.Base(dir), scratchPrefix) {
		return fmt.Errorf("%q is not a demo's directory", dir)
	}
	s, err := lockScratch(dir, lockFlags)
	if err != nil {
		return err
	}
	if _, err := os.Lstat(filepath.Join(dir, markName)); err != nil {
		return s.lock.Close() // it is gone already, or was never a demo's
	}
	return s.remove()
}

// sweepLeftovers passes over what is in use, or cannot be removed.
func sweepLeftovers(parent string) {
	entries, _ := os.ReadDir(parent)
	for _, entry := range entries {
		_ = sweep(filepath.Join(parent, entry.Name()), syscall.LOCK_NB)
	}
}
