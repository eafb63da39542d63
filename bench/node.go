package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// node is one fluidfs daemon, across its restarts.
type node struct {
	process
	binDir    string
	flags     []string
	unmounted bool

	peakBytes int64
}

func (n *node) mount() string { return filepath.Join(n.dir, "mount") }

// start runs the daemon and waits until it is ready. The end of ctx kills it,
// which frees any call that is stuck on its mount.
func (n *node) start(ctx context.Context) error {
	verb := []string{"mount", n.mount()}
	if n.unmounted {
		verb = []string{"serve"}
	}
	args := []string{"--data", n.data(), "--name", n.name, "--listen", n.site.addr.String() + ":0"}
	if err := n.launch(ctx, filepath.Join(n.binDir, "fluidfs"), slices.Concat(verb, args, n.flags)...); err != nil {
		return err
	}
	return n.awaitReady(ctx, "msg=ready")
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
	n.kill()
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

// forgetPeak has the kernel count afresh, from what is resident now.
func (n *node) forgetPeak() error {
	n.peakBytes = 0
	return os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", n.daemon.Process.Pid), []byte("5"), 0)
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
