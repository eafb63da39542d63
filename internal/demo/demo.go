// Package demo runs a small cluster in this process, spread over a make-believe
// wide area, for a user to play with. The nodes are the real ones.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/fuse"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/node"
)

const (
	cacheBytes   = 256 << 20
	pollInterval = 200 * time.Millisecond
	startTimeout = 2 * time.Minute
	// stopGrace is how long the nodes have to stop. The last of them would wait far
	// longer for a quorum that has gone, to commit what is about to be removed.
	stopGrace = 2 * time.Second
)

// machine is a node, at a site of the same name.
type machine struct {
	name      string
	edge      bool
	rttMillis []int // to each of those before it
}

var machines = []machine{
	{name: "london"},
	{name: "virginia", rttMillis: []int{80}},
	{name: "tokyo", rttMillis: []int{220, 150}},
	{name: "laptop", rttMillis: []int{20, 100, 240}, edge: true},
}

// Config connects a demo to its user.
type Config struct {
	// In has the user's commands. If it is Interactive, its end is the demo's.
	In          io.Reader
	Interactive bool
	Out         io.Writer
	// Sweeper is a command that calls Sweep with one more argument.
	Sweeper []string
}

type demo struct {
	Config
	scratch scratch
	network *network
	nodes   sync.WaitGroup
	stopped chan error // why nodes have stopped
}

// Run runs a demo until its user quits or ctx ends, and leaves nothing behind. The
// process must then exit, since a node may still be stopping.
func Run(ctx context.Context, config Config) (err error) {
	if err := fuse.Check(); err != nil {
		return err
	}
	d := &demo{Config: config, stopped: make(chan error, len(machines))}
	if d.scratch, err = newScratch(); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.scratch.remove()) }()
	if err := d.scratch.startSweeper(d.Sweeper); err != nil {
		return err
	}
	life, stop := context.WithCancel(ctx)
	d.network = newNetwork(life)
	defer func() {
		d.say("Cleaning up.")
		stop()
		d.awaitNodes()
	}()
	if err = d.start(life); err == nil {
		err = d.converse(ctx)
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (d *demo) awaitNodes() {
	done := make(chan struct{})
	go func() {
		d.nodes.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(stopGrace):
	}
}

// start returns once the cluster has settled. Its nodes run until life ends.
func (d *demo) start(life context.Context) error {
	ctx, cancel := context.WithTimeoutCause(life, startTimeout,
		fmt.Errorf("the nodes were not ready within %v: this machine may be too busy", startTimeout))
	defer cancel()
	for i, m := range machines {
		d.say("Starting %s.", m.name)
		if err := d.startNode(ctx, life, i); err != nil {
			return err
		}
	}
	for !d.settled(ctx) {
		select {
		case <-time.After(pollInterval):
		case err := <-d.stopped:
			return err
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

func (d *demo) startNode(ctx, life context.Context, i int) error {
	m, ready := machines[i], make(chan struct{})
	daemon := node.Daemon{
		Settings: node.Settings{Name: m.name, CacheBytes: cacheBytes},
		DataDir:  d.scratch.data(m.name), MountDir: d.scratch.mount(m.name),
		Listen: netip.AddrPortFrom(address(i), 0).String(), Dial: d.network.dialFrom(i),
		Web:   node.Web{Addr: "127.0.0.1:0"}, // the usual port is left to a real node
		Ready: func() { close(ready) },
	}
	if i > 0 {
		invitation, err := d.client(0).Invite(ctx, m.edge, startTimeout)
		if err != nil {
			return fmt.Errorf("inviting %s: %w", m.name, err)
		}
		daemon.Join = invitation.Token
	}
	log, err := os.Create(d.scratch.data(m.name + ".log"))
	if err != nil {
		return err
	}
	daemon.Log = slog.New(slog.NewTextHandler(log, nil))
	d.nodes.Go(func() {
		defer log.Close()
		err := daemon.Run(life)
		if err == nil {
			err = errors.New("it was unmounted")
		}
		d.stopped <- fmt.Errorf("%s has stopped, which ends the demo: %w", m.name, err)
	})
	select {
	case <-ready:
		return nil
	case err := <-d.stopped:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (d *demo) settled(ctx context.Context) bool {
	for i := range machines {
		s, err := d.client(i).Status(ctx)
		if err != nil || !s.Settled || len(s.Nodes) < len(machines) || slices.ContainsFunc(s.Nodes, func(m control.Member) bool { return !m.Up }) {
			return false
		}
	}
	return true
}

func (d *demo) client(machine int) *control.Client {
	return control.NewClient(d.scratch.data(machines[machine].name))
}

func (d *demo) say(format string, args ...any) {
	_, _ = fmt.Fprintf(d.Out, format+"\n", args...) // a closed terminal must not stop the cleaning up
}
