package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// process is a daemon that runs at a site, and logs to a file.
type process struct {
	name string
	dir  string // holds all its files
	site *site

	daemon *exec.Cmd // nil before the first launch
	exited chan struct{}
}

func (p *process) data() string    { return filepath.Join(p.dir, "data") }
func (p *process) logFile() string { return filepath.Join(p.dir, "log") }

// launch starts the program, which the end of ctx kills.
func (p *process) launch(ctx context.Context, program string, args ...string) error {
	if err := os.MkdirAll(p.dir, 0o700); err != nil {
		return err
	}
	log, err := os.Create(p.logFile())
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := command(ctx, program, args...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr.Pdeathsig = syscall.SIGTERM // so that it ends, and unmounts, even if this process is killed
	if err := p.site.do(cmd.Start); err != nil {
		return err
	}
	exited := make(chan struct{})
	p.daemon, p.exited = cmd, exited
	go func() {
		defer close(exited)
		_ = cmd.Wait() // ProcessState has the outcome
	}()
	return nil
}

// awaitReady waits for a cue in the log.
func (p *process) awaitReady(ctx context.Context, cue string) error {
	return await(ctx, p.name+" is ready", 2*time.Millisecond, func() (bool, error) {
		if !p.running() {
			return false, fmt.Errorf("%s did not start: %v", p.name, p.daemon.ProcessState)
		}
		return strings.Contains(p.log(), cue), nil
	})
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return p.daemon != nil
	}
}

func (p *process) kill() {
	if p.daemon != nil {
		_ = p.daemon.Process.Kill() // it may have exited
		<-p.exited
	}
}

// cpuTime is how much of the processors the running daemon has used.
func (p *process) cpuTime() (time.Duration, error) {
	// This is the number of another process's clock, as clock_getcpuclockid makes it.
	var used unix.Timespec
	if err := unix.ClockGettime(int32(^p.daemon.Process.Pid<<3|2), &used); err != nil {
		return 0, fmt.Errorf("reading the CPU time of %s, which may have died: %w", p.name, err)
	}
	return time.Duration(used.Nano()), nil
}

func cpuTime[Daemon interface{ cpuTime() (time.Duration, error) }](daemons []Daemon) (sum time.Duration, err error) {
	for _, d := range daemons {
		used, err := d.cpuTime()
		if err != nil {
			return 0, err
		}
		sum += used
	}
	return sum, nil
}

func (p *process) log() string {
	text, _ := os.ReadFile(p.logFile()) // there is none before the first launch
	return string(text)
}

// lastWords returns the end of the log, if any, to go with a failure.
func (p *process) lastWords() error {
	if text := tail(p.log()); text != "" {
		return fmt.Errorf("the log of %s ends:\n%s", p.name, text)
	}
	return nil
}
