package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

const (
	// loggerPath takes the log of a daemon that has no terminal to the system's.
	// mount(8) gives its helpers no PATH to find it by.
	loggerPath = "/usr/bin/logger"

	maxEarlyLogBytes = 64 << 10
)

// startInBackground runs this program with other arguments, and leaves it running
// once it is ready. If it exits before that, its last words are the error.
func startInBackground(ctx context.Context, args []string) error {
	if _, err := exec.LookPath(loggerPath); err != nil {
		return fmt.Errorf("the log would have nowhere to go (%w): install the logger of util-linux", err)
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	socket, err := net.ListenPacket("unixgram", "@fluidfs-"+rand.Text())
	if err != nil {
		return err
	}
	defer socket.Close()
	log, logged, err := os.Pipe()
	if err != nil {
		return err
	}
	defer log.Close()

	daemon := detached(self, args...)
	daemon.Env, daemon.Stderr = append(os.Environ(), notifyVariable+"="+socket.LocalAddr().String()), logged
	if err := errors.Join(daemon.Start(), logged.Close()); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = daemon.Process.Signal(syscall.SIGTERM) })()
	go func() {
		if awaitReady(socket) {
			_ = log.SetReadDeadline(time.Now())
		}
	}()
	var early tail
	if _, err := io.Copy(&early, log); !errors.Is(err, os.ErrDeadlineExceeded) {
		exit := cmp.Or(daemon.Wait(), errors.New("it was told to stop"))
		if words := strings.TrimSpace(strings.TrimPrefix(string(early), "fluidfs: ")); words != "" {
			return errors.New(words)
		}
		return fmt.Errorf("the node did not start: %w", exit)
	}

	// A program of its own carries the log on, so that it has the trace of a crash too.
	first, rest := newLogger(strings.NewReader(string(early))), newLogger(log)
	_ = first.Run() // the mount stands even where nothing keeps a log
	return rest.Start()
}

func awaitReady(socket net.PacketConn) bool {
	for state := make([]byte, 64); ; {
		n, _, err := socket.ReadFrom(state)
		if err != nil || string(state[:n]) == stateReady {
			return err == nil
		}
	}
}

func newLogger(input io.Reader) *exec.Cmd {
	cmd := detached(loggerPath, "-t", "fluidfs", "-p", "daemon.info")
	cmd.Stdin = input
	return cmd
}

// detached holds on to neither the caller's terminal nor its directory.
func detached(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Setsid: true}
	return cmd
}

// tail keeps the end of what is written to it.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	*t = append(*t, p...)
	*t = (*t)[max(0, len(*t)-maxEarlyLogBytes):]
	return len(p), nil
}
