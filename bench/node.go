package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// node is one fluidfs daemon, across its restarts.
type node struct {
	name   string
	dir    string // holds its mount, data and log
	binDir string
	site   *site
	flags  []string

	daemon    *exec.Cmd // nil before the first start
	exited    chan struct{}
	peakBytes int64
}

func (n *node) mount() string   { return filepath.Join(n.dir, "mount") }
func (n *node) data() string    { return filepath.Join(n.dir, "data") }
func (n *node) logFile() string { return filepath.Join(n.dir, "log") }

// start runs the daemon and waits until it is mounted. The end of ctx kills it,
// which frees any call that is stuck on its mount.
func (n *node) start(ctx context.Context) error {
	if err := os.MkdirAll(n.dir, 0o700); err != nil {
		return err
	}
	log, err := os.Create(n.logFile())
	if err != nil {
		return err
	}
	defer log.Close()
	args := []string{"mount", n.mount(), "--data", n.data(), "--name", n.name, "--listen", n.site.addr.String() + ":0"}
	cmd := command(ctx, filepath.Join(n.binDir, "fluidfs"), slices.Concat(args, n.flags)...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr.Pdeathsig = syscall.SIGTERM // so that it unmounts even if this process is killed
	if err := n.site.do(cmd.Start); err != nil {
		return err
	}
	exited := make(chan struct{})
	n.daemon, n.exited = cmd, exited
	go func() {
		defer close(exited)
		_ = cmd.Wait() // ProcessState has the outcome
	}()
	return await(ctx, n.name+" is ready", 2*time.Millisecond, func() (bool, error) {
		if !n.running() {
			return false, fmt.Errorf("%s did not start: %v", n.name, cmd.ProcessState)
		}
		return strings.Contains(n.log(), "msg=ready"), nil
	})
}

func (n *node) running() bool {
	select {
	case <-n.exited:
		return false
	default:
		return n.daemon != nil
	}
}

// stop shuts the daemon down as an operator would.
func (n *node) stop(ctx context.Context) error {
	if err := n.notePeak(); err != nil {
		return err
	}
	if err := n.daemon.Process.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	err := await(ctx, n.name+" exits", 10*time.Millisecond, func() (bool, error) { return !n.running(), nil })
	if err == nil && !n.daemon.ProcessState.Success() {
		err = fmt.Errorf("%s did not stop cleanly: %v", n.name, n.daemon.ProcessState)
	}
	return err
}

// destroy leaves neither a process nor a mount, whatever state the node is in.
func (n *node) destroy() error {
	if n.daemon == nil {
		return nil
	}
	_ = n.daemon.Process.Kill() // it may have exited
	<-n.exited
	// Unlike stat, statfs is never answered from the kernel's cache.
	if err := syscall.Statfs(n.mount(), new(syscall.Statfs_t)); err == nil || errors.Is(err, syscall.ENOENT) {
		return nil
	}
	_, err := output(command(context.Background(), "fusermount3", "-u", "-z", n.mount()))
	return err
}

// notePeak records the most memory that the running daemon has had resident.
// The figure that wait4 gives would not do: it starts from the parent's.
func (n *node) notePeak() error {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.daemon.Process.Pid))
	if err == nil {
		var kib int64
		_, rest, _ := strings.Cut(string(status), "VmHWM:")
		_, err = fmt.Sscan(rest, &kib)
		n.peakBytes = max(n.peakBytes, kib<<10)
	}
	if err != nil {
		return fmt.Errorf("reading the peak memory of %s, which may have died: %w", n.name, err)
	}
	return nil
}

// cpuTime is how much of the processors the running daemon has used.
func (n *node) cpuTime() (time.Duration, error) {
	// This is the number of another process's clock, as clock_getcpuclockid makes it.
	var used unix.Timespec
	if err := unix.ClockGettime(int32(^n.daemon.Process.Pid<<3|2), &used); err != nil {
		return 0, fmt.Errorf("reading the CPU time of %s, which may have died: %w", n.name, err)
	}
	return time.Duration(used.Nano()), nil
}

func (n *node) log() string {
	text, _ := os.ReadFile(n.logFile()) // there is none before the first start
	return string(text)
}

func (n *node) ctl(ctx context.Context, args ...string) (string, error) {
	return output(command(ctx, filepath.Join(n.binDir, "fluidctl"), append(args, "--data", n.data())...))
}

// ask runs fluidctl and decodes its answer.
func ask[Answer any](ctx context.Context, n *node, args ...string) (answer Answer, err error) {
	text, err := n.ctl(ctx, append(args, "--json")...)
	if err == nil {
		err = json.Unmarshal([]byte(text), &answer)
	}
	return answer, err
}
