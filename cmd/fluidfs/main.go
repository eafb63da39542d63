// Fluidfs runs a node of a FluidFS cluster, with or without a mount.
package main

import (
	"context"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/fluidfs/fluidfs/internal/cli"
)

const (
	// memoryLimitBytes keeps the process under 300 MiB: the rest is for its
	// code, and for the collector's lag behind a burst.
	memoryLimitBytes = 224 << 20

	// gcPercent spends memory below that limit on fewer collections.
	gcPercent = 200

	// echoInterval is how long further signals count as echoes of the first.
	// A closing terminal sends two at once, and so does timeout(1).
	echoInterval = time.Second
)

func main() {
	tuneCollector()
	root := newRoot()
	if isMountCall(root, os.Args[1:]) {
		root = newMountHelper()
	}
	os.Exit(cli.Execute(untilSignal(), root))
}

func tuneCollector() {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	debug.SetMemoryLimit(memoryLimitBytes)
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
}

// untilSignal returns a context that ends when the daemon is asked to stop.
// Asking again kills it, which loses no more than kill -9 does.
func untilSignal() context.Context {
	// A log that nobody reads any more is no reason to break the mount.
	signal.Ignore(syscall.SIGPIPE)

	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, restore := signal.NotifyContext(context.Background(), signals...)
	context.AfterFunc(ctx, func() { time.AfterFunc(echoInterval, restore) })
	return ctx
}
