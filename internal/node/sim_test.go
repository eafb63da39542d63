package node

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/crypt"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/volume"
)

var showLogs = flag.Bool("logs", false, "show what simulated nodes log")

const (
	simTimeout = 5 * time.Second // of a call that needs a quorum
	patience   = 2 * time.Minute // for what is to happen eventually

	localDelay = 500 * time.Microsecond
	wideDelay  = 10 * time.Millisecond
)

// world is whole nodes on simulated disks, wires and clocks. Time passes only
// while all of them wait.
type world struct {
	t         *testing.T
	net       *network
	computers []*computer
	islands   int
	// These are for the nodes that start from now on.
	logBytes int64
	timeout  time.Duration
}

// computer runs one node, across its restarts.
type computer struct {
	*Node        // nil while it is down
	*ClusterNode // nil on buckets too
	served       served
	Settings
	w    *world
	port *port
	disk *disktest.Mem
	skew time.Duration // of its wall clock
	edge bool
	key  *crypt.Key // nil for a plain disk
	// ballast is for a test that fills the disk to its last byte.
	ballast bool
}

func simulate(t *testing.T, test func(w *world)) {
	bubble.Test(t, func(t *testing.T) {
		w := &world{t: t, net: newNetwork(), timeout: simTimeout}
		w.setWideDelay(wideDelay)
		defer func() {
			for _, c := range w.running() {
				c.halt()
			}
			time.Sleep(time.Minute) // goleveldb lingers after Close
		}()
		test(w)
	})
}

func (w *world) setWideDelay(oneWay time.Duration) {
	w.net.change(func() {
		w.net.delay = func(from, to *port) time.Duration {
			if from.site == to.site {
				return localDelay
			}
			return oneWay
		}
	})
}

// core adds a core node, at a site of its own unless an option says otherwise.
func (w *world) core(name string, options ...func(*computer)) *computer {
	return w.add(name, false, options)
}

func (w *world) edge(name string, options ...func(*computer)) *computer {
	return w.add(name, true, options)
}

func atSite(site string) func(*computer) { return func(c *computer) { c.Site = site } }

func encrypted(c *computer) { c.key = &crypt.Key{1} }

func (w *world) add(name string, edge bool, options []func(*computer)) *computer {
	w.t.Helper()
	c := w.join(name, edge, options)
	w.settle()
	return c
}

func (w *world) join(name string, edge bool, options []func(*computer)) *computer {
	w.t.Helper()
	c := &computer{w: w, Settings: Settings{Name: name, Site: name}, disk: disktest.New(), edge: edge}
	c.port = &port{net: w.net, addr: name + ":" + DefaultPort}
	for _, option := range options {
		option(c)
	}
	w.net.change(func() { c.port.site, w.net.ports[c.port.addr] = c.Site, c.port })
	config := c.configure()
	if len(w.computers) > 0 {
		config.Join = invite(w.t, w.running()[0].ClusterNode, edge)
	}
	w.computers = append(w.computers, c)
	c.boot(config)
	return c
}

func (c *computer) configure() Config {
	began, skew := time.Now(), c.skew
	config := Config{
		Settings: c.Settings, Disk: noBallast{c.disk}, Listener: c.port.listen(), Dial: c.port.dial,
		logBytes: c.w.logBytes,
		now:      func() time.Time { return time.Now().Add(skew) },
		uptime:   func() time.Duration { return time.Since(began) + time.Hour },
	}.Small()
	config.Timeout = c.w.timeout
	if c.ballast {
		config.Disk = c.disk
	}
	if c.key != nil {
		config.Disk = crypt.New(config.Disk, *c.key)
	}
	if *showLogs {
		config.Log = slog.New(slog.NewTextHandler(c.w.t.Output(), &slog.HandlerOptions{Level: slog.LevelDebug})).With("on", c.Name)
	}
	return config
}

func (c *computer) boot(config Config) {
	c.w.t.Helper()
	n, err := Open(c.w.t.Context(), config)
	must(c.w.t, err)
	c.Node, c.ClusterNode, c.served = n.Node, n, n
}

func (c *computer) start() {
	c.w.t.Helper()
	c.boot(c.configure())
}

// stop is SIGTERM.
func (c *computer) stop() {
	c.w.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
	defer cancel()
	n := c.Node
	c.Node, c.ClusterNode, c.served = nil, nil, nil
	must(c.w.t, n.Close(ctx))
}

// kill is the death of the process.
func (c *computer) kill() { c.die(c.disk.Clone) }

// losePower keeps what was synced, and as much of the rest as rng chooses.
func (c *computer) losePower(rng *rand.Rand) {
	c.die(func() *disktest.Mem { return c.disk.Crash(rng) })
}

// die lets nothing that the node does as it is torn down reach a disk or a wire.
func (c *computer) die(remains func() *disktest.Mem) {
	was := c.port.unplugged
	c.w.net.change(func() { c.port.unplugged = true })
	c.port.sever()
	c.disk = remains()
	c.halt()
	c.w.net.change(func() { c.port.unplugged = was })
}

func (c *computer) halt() {
	if err := c.tearDown(); err != nil {
		c.w.t.Errorf("%s: %v", c.Name, err)
	}
	c.Node, c.ClusterNode, c.served = nil, nil, nil
}

func (w *world) running() []*computer {
	return slices.DeleteFunc(slices.Clone(w.computers), func(c *computer) bool { return c.Node == nil })
}

// cut leaves some computers with only each other.
func (w *world) cut(group ...*computer) {
	w.islands++
	w.net.change(func() {
		for _, c := range group {
			c.port.island = w.islands
		}
	})
}

// unplug takes a computer's network away.
func (c *computer) unplug() { c.w.net.change(func() { c.port.unplugged = true }) }

// heal brings some computers back from any cut or, with none named, all.
func (w *world) heal(group ...*computer) {
	if len(group) == 0 {
		group = w.computers
	}
	w.net.change(func() {
		for _, c := range group {
			c.port.island, c.port.unplugged = 0, false
		}
	})
}

// moveTo gives a computer another address, as another network would.
func (c *computer) moveTo(host string) {
	c.port.sever()
	c.w.net.change(func() {
		delete(c.w.net.ports, c.port.addr)
		c.port.addr = host + ":" + DefaultPort
		c.w.net.ports[c.port.addr] = c.port
	})
}

// eventually waits until a check passes.
func (w *world) eventually(check func() error) {
	w.t.Helper()
	for deadline, wait := time.Now().Add(patience), 50*time.Millisecond; ; wait = min(2*wait, time.Second) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			w.t.Fatalf("after %v: %v", patience, err)
		}
		time.Sleep(wait)
	}
}

// settle waits until every running node says that the cluster has settled, with
// just those nodes up.
func (w *world) settle() {
	w.t.Helper()
	for _, c := range w.running() {
		w.eventually(func() error {
			s := c.status()
			up := slices.DeleteFunc(slices.Clone(s.Nodes), func(m control.Member) bool { return !m.Up })
			if !s.Settled || len(up) != len(w.running()) {
				return fmt.Errorf("%s says that the cluster has not settled: %+v", c.Name, s)
			}
			return nil
		})
	}
}

func (c *computer) status() control.Status {
	c.w.t.Helper()
	s, err := c.served.Status()
	must(c.w.t, err)
	return s
}

// commit waits until all that a node has accepted is committed, forked or not.
func (c *computer) commit() {
	c.w.t.Helper()
	c.w.eventually(func() error {
		err := c.served.Sync(c.w.t.Context(), func(control.Progress) {})
		if errors.Is(err, volume.ErrTimeout) {
			return fmt.Errorf("%s: %w", c.Name, err)
		}
		if err != nil && !errors.Is(err, volume.ErrForked) {
			c.w.t.Fatalf("%s: %v", c.Name, err)
		}
		return nil
	})
}

// noBallast spares a disk the file that only takes up room.
type noBallast struct{ *disktest.Mem }

func (m noBallast) Create(name string) (disk.File, error) {
	if name == "ballast" {
		return nil, syscall.ENOSPC
	}
	return m.Mem.Create(name)
}
