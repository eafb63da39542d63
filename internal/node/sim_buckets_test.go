package node

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

const bucketRoundTrip = 40 * time.Millisecond

// cloud is some buckets in a world, and the laptops that share a directory in them.
type cloud struct {
	*world
	buckets map[string]*buckettest.Memory // by name
	names   []string                      // of those that the next laptop is given
	layout  bucket.Layout
	laptops []*laptop
	faults  buckettest.Faults // of every link
	down    map[string]bool
	links   uint64 // how many have been made
}

// laptop is a computer whose node is on buckets.
type laptop struct {
	*computer
	cloud   *cloud
	links   map[string]*buckettest.Link // of this run, by the bucket's name
	offline bool
}

func simulateBuckets(t *testing.T, test func(c *cloud)) {
	simulate(t, func(w *world) {
		c := &cloud{
			world: w, buckets: map[string]*buckettest.Memory{}, down: map[string]bool{}, names: []string{"east", "north", "west"},
			faults: buckettest.Faults{RoundTrip: bucketRoundTrip, Timeout: time.Second},
		}
		for _, name := range c.names {
			c.buckets[name] = buckettest.NewMemory()
		}
		test(c)
	})
}

func (c *cloud) addresses(names ...string) []bucket.Address {
	var urls []string
	for _, name := range names {
		urls = append(urls, "s3://"+name)
	}
	addresses, err := ParseBuckets(urls)
	c.must(err)
	return addresses
}

// describe adds a laptop that has yet to start.
func (c *cloud) describe(name string, options ...func(*computer)) *laptop {
	l := &laptop{cloud: c, computer: &computer{w: c.world, Settings: Settings{Name: name}, disk: disktest.New(), port: &port{net: c.net}}}
	for _, option := range options {
		option(l.computer)
	}
	c.computers, c.laptops = append(c.computers, l.computer), append(c.laptops, l)
	return l
}

func (c *cloud) laptop(name string, options ...func(*computer)) *laptop {
	c.t.Helper()
	l := c.describe(name, options...)
	c.must(l.join())
	return l
}

func strongly(c *computer) { c.Consistency = control.Strong }

// flags are those of a laptop's first start.
func (c *cloud) flags() Buckets { return Buckets{Addresses: c.addresses(c.names...), Layout: c.layout} }

func (l *laptop) join() error { return l.tryStart(l.cloud.flags()) }

// start goes by what the data directory remembers.
func (l *laptop) start() {
	l.w.t.Helper()
	l.w.must(l.tryStart(Buckets{}))
}

func (l *laptop) tryStart(b Buckets) error { return l.prepare(b)(l.w.t.Context()) }

// prepare returns the steps that a Daemon takes, which laptops may take at once.
func (l *laptop) prepare(b Buckets) func(context.Context) error {
	config := l.configure()
	_ = config.Listener.Close()
	l.links = map[string]*buckettest.Link{}
	for name, memory := range l.cloud.buckets {
		l.cloud.links++
		l.links[name] = buckettest.NewLink(memory, l.cloud.links)
	}
	l.cloud.update()
	b.dial = func(a bucket.Address) (bucket.Store, error) {
		return l.links[strings.TrimPrefix(a.Location(), "s3://")], nil
	}
	return func(ctx context.Context) error { return l.open(ctx, config, b) }
}

func (l *laptop) open(ctx context.Context, config Config, b Buckets) error {
	who, err := readIdentity(config.Disk)
	if err != nil {
		return err
	}
	set, err := b.open(ctx, who, func() ([]byte, error) { return []byte("a secret of some length"), nil }, config.Log)
	if err != nil {
		return err
	}
	n, err := OpenOnBuckets(ctx, config, set)
	if err != nil {
		set.Close()
		return err
	}
	n.undo = slices.Insert(n.undo, 0, func() error {
		set.Close()
		return nil
	})
	l.Node, l.served = n.Node, n
	return nil
}

// update gives every link the faults that it should have.
func (c *cloud) update() {
	for _, l := range c.laptops {
		for name, link := range l.links {
			faults := c.faults
			faults.Down = l.offline || c.down[name]
			link.SetFaults(faults)
		}
	}
}

func (c *cloud) setDown(name string, down bool) {
	c.down[name] = down
	c.update()
}

func (l *laptop) setOffline(offline bool) {
	l.offline = offline
	l.cloud.update()
}

// crash is kill or losePower. Requests that have left may still arrive.
func (l *laptop) crash(how func()) {
	was := l.offline
	l.setOffline(true)
	how()
	l.links, l.offline = nil, was
}

func (l *laptop) sync() error { return l.served.Sync(l.w.t.Context(), func(control.Progress) {}) }

// requests counts those of this run, to all buckets.
func (l *laptop) requests() (sum control.Requests) {
	for _, b := range l.status().Buckets {
		sum.Get, sum.Put, sum.List, sum.Delete = sum.Get+b.Requests.Get, sum.Put+b.Requests.Put, sum.List+b.Requests.List, sum.Delete+b.Requests.Delete
	}
	return sum
}

// bytesIn is the size of a bucket's objects.
func (c *cloud) bytesIn(name string) (total int) {
	for _, data := range c.buckets[name].Contents() {
		total += len(data)
	}
	return total
}

// fills waits until a bucket has so many bytes, and a laptop finds nothing amiss.
func (l *laptop) fills(name string, atLeastBytes int) {
	l.w.t.Helper()
	l.w.eventually(func() error {
		if s, has := l.status(), l.cloud.bytesIn(name); has < atLeastBytes || !s.Settled || len(s.BelowPolicy) > 0 {
			return fmt.Errorf("%s has %d bytes, and %s says %+v", name, has, l.Name, s)
		}
		return nil
	})
}
