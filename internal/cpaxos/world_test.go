package cpaxos

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

const trip = 100 * time.Millisecond

// world is some buckets in simulated time.
type world struct {
	*testing.T
	stores []*buckettest.Memory
	lives  []atomic.Uint64
	links  atomic.Uint64 // seeds the next
}

func simulate(t *testing.T, buckets int, test func(*world)) {
	t.Helper()
	bubble.Test(t, func(t *testing.T) {
		w := &world{T: t, lives: make([]atomic.Uint64, buckets)}
		for place := range buckets {
			w.stores = append(w.stores, buckettest.NewMemory())
			w.lives[place].Store(1)
		}
		test(w)
	})
}

// empty has a bucket lose everything, and begin a new life.
func (w *world) empty(place int) {
	w.lives[place].Add(1)
	w.stores[place].Empty()
}

func (w *world) names(place int, prefix string) (names []string) {
	for e, err := range bucket.All(w.Context(), w.stores[place], prefix, "") {
		w.check(err)
		names = append(names, e.Name)
	}
	return names
}

func (w *world) check(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

// rest lets all that is in the background end.
func (w *world) rest() { time.Sleep(time.Minute) }

// way is one client's way to one bucket.
type way struct {
	*buckettest.Link
	life *atomic.Uint64
	seen atomic.Uint64

	mu       sync.Mutex
	gate     func(verb, name string) error // may hold a request up, or fail it
	requests map[string]int                // by verb and the first part of the name
	gotBytes int
}

func (w *way) Incarnation(context.Context) (bucket.Incarnation, error) {
	return bucket.Incarnation(w.seen.Load()), nil
}

func (w *way) Check(context.Context) error {
	w.seen.Store(w.life.Load())
	return nil
}

func (w *way) setGate(gate func(verb, name string) error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.gate = gate
}

// refuse fails the requests that begin so, as in "PUT log/".
func (w *way) refuse(prefix string) {
	w.setGate(func(verb, name string) error {
		if strings.HasPrefix(verb+" "+name, prefix) {
			return bucket.ErrUnavailable
		}
		return nil
	})
}

func (w *way) pass(verb, name string) error {
	kind, _, _ := strings.Cut(name, "/")
	w.mu.Lock()
	w.requests[verb+" "+kind]++
	gate := w.gate
	w.mu.Unlock()
	if gate == nil {
		return nil
	}
	return gate(verb, name)
}

func (w *way) Get(ctx context.Context, name string, r bucket.Range) (bucket.Object, error) {
	if err := w.pass("GET", name); err != nil {
		return bucket.Object{}, err
	}
	o, err := w.Link.Get(ctx, name, r)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.gotBytes += len(o.Data)
	return o, err
}

func (w *way) Put(ctx context.Context, name string, data []byte, c bucket.Condition) (bucket.Version, error) {
	if err := w.pass("PUT", name); err != nil {
		return "", err
	}
	return w.Link.Put(ctx, name, data, c)
}

// client is a Log with its position, and the values that it has seen.
type client struct {
	*Log
	w      *world
	ways   []*way
	at     Position
	values []string
}

// connect returns a client at those distances. The last stands for the rest.
func (w *world) connect(trips ...time.Duration) *client {
	c, config := &client{w: w}, Config{}
	for place, store := range w.stores {
		way := &way{Link: buckettest.NewLink(store, w.links.Add(1)), life: &w.lives[place], requests: map[string]int{}}
		way.SetFaults(buckettest.Faults{RoundTrip: trips[min(place, len(trips)-1)]})
		way.seen.Store(way.life.Load())
		c.ways, config.Buckets, config.Founders = append(c.ways, way), append(config.Buckets, way), append(config.Founders, 1)
	}
	var err error
	c.Log, err = New(config)
	w.check(err)
	w.Cleanup(c.Close)
	return c
}

// join returns a client that has read the log.
func (w *world) join(trips ...time.Duration) *client {
	w.Helper()
	c := w.connect(trips...)
	c.read()
	w.rest()
	return c
}

func (c *client) apply(e Entry) error {
	if e.slot != c.at.slot+1 {
		return fmt.Errorf("slot %d follows slot %d", e.slot, c.at.slot)
	}
	if c.at = e.Position; len(e.Value) > 0 {
		c.values = append(c.values, string(e.Value))
	}
	return nil
}

func (c *client) tryRead() error {
	_, err := c.Read(c.w.Context(), c.at, c.apply)
	return err
}

func (c *client) read() {
	c.w.Helper()
	c.w.check(c.tryRead())
}

func (c *client) poll() {
	c.w.Helper()
	_, err := c.Poll(c.w.Context(), c.at, c.apply)
	c.w.check(err)
}

// try proposes a value for one slot.
func (c *client) try(value string) (won bool, err error) {
	e, err := c.Append(c.w.Context(), c.at, []byte(value))
	if err != nil {
		return false, err
	}
	return string(e.Value) == value, c.apply(e)
}

// commit appends values that meet with no rival.
func (c *client) commit(values ...string) {
	c.w.Helper()
	for _, value := range values {
		if won, err := c.try(value); !won || err != nil {
			c.w.Fatalf("%.20q was not chosen for slot %d: %v", value, c.at.slot, err)
		}
	}
}

func (c *client) publish() {
	c.w.Helper()
	c.w.check(c.Publish(c.w.Context(), c.at, strings.NewReader(strings.Join(c.values, " "))))
}

func (c *client) install(ctx context.Context) error {
	at, snapshot, err := c.Snapshot(ctx)
	if err != nil {
		return err
	}
	defer snapshot.Close()
	var state bytes.Buffer
	if _, err := state.ReadFrom(snapshot); err != nil {
		return err
	}
	c.at, c.values = at, strings.Fields(state.String())
	return nil
}

func (c *client) expect(values ...string) {
	c.w.Helper()
	if got, want := strings.Join(c.values, " "), strings.Join(values, " "); got != want {
		c.w.Fatalf("the log is %.300q, want %.300q", got, want)
	}
}

// cost is what some work took, and the requests that it led to.
type cost struct {
	took     time.Duration
	requests map[string]int
	gotBytes []int // by place
}

func (c *client) measure(work func()) cost {
	collect := func() cost {
		c.w.rest()
		total := cost{requests: map[string]int{}}
		for _, w := range c.ways {
			w.mu.Lock()
			for kind, n := range w.requests {
				total.requests[kind] += n
			}
			total.gotBytes = append(total.gotBytes, w.gotBytes)
			w.requests, w.gotBytes = map[string]int{}, 0
			w.mu.Unlock()
		}
		return total
	}
	collect()
	began := time.Now()
	work()
	took := time.Since(began)
	total := collect()
	total.took = took
	return total
}

func numbered(prefix string, n int) (values []string) {
	for i := range n {
		values = append(values, fmt.Sprint(prefix, i))
	}
	return values
}
