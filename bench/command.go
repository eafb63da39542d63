package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// command prepares a program that is killed, with its children, when ctx ends.
//
// Name a directory on a mount in the arguments, never in Dir: the runtime cannot
// stop a thread that waits for its child to change directory, and that may take
// a round trip through the router in this very process.
func command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	// These would change what is measured, or lead to the user's own cluster or repository.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		prefix, _, _ := strings.Cut(variable, "_")
		return slices.Contains([]string{"FLUIDFS", "ETCD", "GIT", "TAR"}, prefix)
	})
	cmd.Env = append(cmd.Env, "FLUIDFS_CONFIG="+os.DevNull)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	return cmd
}

// output runs cmd and returns its standard output.
func output(cmd *exec.Cmd) (string, error) {
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return "", fmt.Errorf("%s %q: %w\n%s", filepath.Base(cmd.Path), cmd.Args[1:], err, tail(stderr.String()))
	}
	return stdout.String(), nil
}

// tail returns as much of the end of a program's messages as suits an error.
func tail(text string) string {
	return strings.TrimSpace(text[max(0, len(text)-2000):])
}

// sleep fails if ctx ends first.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}

// patience turns a hang into a failure. It is far more than any wait should take.
const patience = 10 * time.Minute

// await polls until done reports true or fails.
func await(ctx context.Context, what string, every time.Duration, done func() (bool, error)) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		if ok, err := done(); ok || err != nil {
			return err
		}
		if err := sleep(ctx, every); err != nil {
			return fmt.Errorf("waiting until %s: %w", what, err)
		}
	}
}
