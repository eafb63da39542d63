package packs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/wait"
)

const (
	kib = 1 << 10

	testPackBytes = 128 * kib
	roundTrip     = 20 * time.Millisecond // to the first bucket, and so much more to each next
)

type layout struct{ data, width int }

var (
	copies  = layout{1, 3}
	coded   = layout{2, 3}
	layouts = []layout{{1, 1}, copies, coded, {1, 5}, {3, 5}}
)

func (l layout) String() string { return fmt.Sprintf("%d+%d", l.data, l.width-l.data) }

// world is real stores on simulated buckets and clocks. The test plays consensus, and the
// container: a set of files, which turns back old receipts as meta does.
type world struct {
	t       *testing.T
	layout  layout
	buckets []*buckettest.Memory
	lives   [maxPlaces]atomic.Uint64
	laptops []*laptop
	// applied, if set, is called with mu held after each change.
	applied func()

	mu         sync.Mutex
	commands   [][]byte
	state      *kv.Overlay // the catalogue after them all
	collection uint64
	files      map[string][]chunk.Hash
	versions   map[string]int // how often each has changed
}

func simulate(t *testing.T, l layout, test func(*testing.T, *world)) {
	t.Helper()
	bubble.Test(t, func(t *testing.T) {
		w := &world{t: t, layout: l, state: kv.NewOverlay(nil), files: map[string][]chunk.Hash{}, versions: map[string]int{}}
		for place := range l.width {
			w.buckets = append(w.buckets, buckettest.NewMemory())
			w.buckets[place].PageEntries = 7
			w.lives[place].Store(1)
		}
		defer func() {
			for _, l := range w.laptops {
				l.stop()
			}
		}()
		test(t, w)
	})
}

func inEachLayout(t *testing.T, layouts []layout, test func(*testing.T, *world)) {
	for _, l := range layouts {
		t.Run(l.String(), func(t *testing.T) { simulate(t, l, test) })
	}
}

// laptop has a replica of the catalogue that moves only when it commits or asks.
type laptop struct {
	*Store
	w     *world
	links []*link
	stop  func()
	// nap, if set, is called before and after each step that others can see.
	nap atomic.Pointer[func(ctx context.Context, step string)]

	mu      sync.Mutex
	state   *kv.Overlay
	index   int
	queue   [][]byte // attached
	changed chan struct{}
}

func (w *world) newLaptop(options ...func(*Config)) *laptop {
	l := &laptop{w: w, state: kv.NewOverlay(nil), changed: make(chan struct{})}
	config := Config{Self: ident.Node(len(w.laptops) + 1), DataShards: w.layout.data, Log: laptopLog{l}}
	for place, b := range w.buckets {
		k := &link{Link: buckettest.NewLink(b, uint64(len(w.laptops)*maxPlaces+place)), l: l, place: place}
		k.set(buckettest.Faults{})
		l.links, config.Buckets = append(l.links, k), append(config.Buckets, k)
	}
	for _, option := range options {
		option(&config)
	}
	var err error
	l.Store, err = New(config)
	must(w.t, err)
	l.packBytes = testPackBytes
	ctx, cancel := context.WithCancel(w.t.Context())
	var running sync.WaitGroup
	running.Go(func() { l.Run(ctx) })
	l.stop = func() { cancel(); running.Wait() }
	w.laptops = append(w.laptops, l)
	return l
}

func (l *laptop) step(ctx context.Context, step string) {
	if nap := l.nap.Load(); nap != nil {
		(*nap)(ctx, step)
	}
}

// sleepAt has the laptop stop at the steps that begin so, until it is woken.
func (l *laptop) sleepAt(prefix string) (wake func()) {
	woken := make(chan struct{})
	l.nap.Store(new(func(ctx context.Context, step string) {
		if strings.HasPrefix(step, prefix) {
			select {
			case <-woken:
			case <-ctx.Done():
			}
		}
	}))
	return func() { close(woken) }
}

type laptopLog struct{ *laptop }

func (l laptopLog) Commit(ctx context.Context, command []byte) error {
	c, err := decodeCommand(command)
	if err != nil {
		l.w.t.Errorf("command %x: %v", command, err)
	}
	l.step(ctx, fmt.Sprintf("commit %T", c))
	if err := wait.For(ctx, roundTrip); err != nil {
		return err
	}
	l.propose(command)
	l.step(ctx, fmt.Sprintf("committed %T", c))
	return l.follow(ctx)
}

func (l laptopLog) Attach(command []byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.queue = append(l.queue, command)
	l.spawn(func() {
		_ = wait.For(l.life, time.Second)
		if l.step(l.life, "commit *packs.add"); l.life.Err() == nil {
			l.propose()
			_ = l.follow(l.life)
		}
	})
	return nil
}

// propose commits what is attached, and then some more.
func (l *laptop) propose(commands ...[]byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, command := range append(l.queue, commands...) {
		l.w.append(command)
	}
	l.queue = nil
}

func (w *world) append(command []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.commands = append(w.commands, command)
	if err := Apply(w.state, 0, command); err != nil {
		w.t.Error(err)
	}
	if w.applied != nil {
		w.applied()
	}
}

func (l laptopLog) Barrier(ctx context.Context) error {
	if err := wait.For(ctx, roundTrip); err != nil {
		return err
	}
	defer l.step(ctx, "caught up")
	return l.follow(ctx)
}

func (l *laptop) follow(ctx context.Context) error {
	l.w.mu.Lock()
	commands := l.w.commands
	l.w.mu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	for ; l.index < len(commands); l.index++ {
		if err := Apply(l.state, 0, commands[l.index]); err != nil {
			return err
		}
		close(l.changed)
		l.changed = make(chan struct{})
	}
	return ctx.Err()
}

func (l laptopLog) Read(read func(kv.Reader) error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return read(l.state)
}

func (l laptopLog) Changed() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.changed
}

// link is a Bucket.
type link struct {
	*buckettest.Link
	l                    *laptop
	place                int
	gets, puts, gotBytes atomic.Int64
	full                 atomic.Bool // it refuses every put
}

func (k *link) distance() time.Duration { return time.Duration(k.place+1) * roundTrip }

func (k *link) set(f buckettest.Faults) {
	f.RoundTrip += k.distance()
	k.SetFaults(f)
}

func (k *link) Get(ctx context.Context, name string, r bucket.Range) (bucket.Object, error) {
	k.l.step(ctx, "get")
	k.gets.Add(1)
	o, err := k.Link.Get(ctx, name, r)
	k.gotBytes.Add(int64(len(o.Data)))
	k.l.step(ctx, "got")
	return o, err
}

func (k *link) Put(ctx context.Context, name string, data []byte, c bucket.Condition) (bucket.Version, error) {
	k.l.step(ctx, "put")
	if k.puts.Add(1); k.full.Load() {
		return "", errFull
	}
	defer k.l.step(ctx, "have put")
	return k.Link.Put(ctx, name, data, c)
}

func (k *link) Delete(ctx context.Context, name string) error {
	k.l.step(ctx, "delete")
	return k.Link.Delete(ctx, name)
}

func (k *link) List(ctx context.Context, prefix, after string) (bucket.Page, error) {
	k.l.step(ctx, "list")
	defer k.l.step(ctx, "have listed")
	return k.Link.List(ctx, prefix, after)
}

func (k *link) Incarnation(context.Context) (bucket.Incarnation, error) {
	return bucket.Incarnation(k.l.w.lives[k.place].Load()), nil
}

func (k *link) Check(ctx context.Context) error {
	if _, err := k.Link.Get(ctx, "marker", bucket.Whole); !errors.Is(err, bucket.ErrNotFound) {
		return err
	}
	return nil
}

func (k *link) Status() bucket.Status {
	return bucket.Status{Usage: bucket.Usage{RoundTrip: k.distance()}}
}

// requests returns the gets and puts by place since the last call.
func (l *laptop) requests() (gets, puts []int64) {
	for _, k := range l.links {
		gets, puts = append(gets, k.gets.Swap(0)), append(puts, k.puts.Swap(0))
	}
	return gets, puts
}

func (w *world) setFaults(place int, f buckettest.Faults) {
	for _, l := range w.laptops {
		l.links[place].set(f)
	}
}

var (
	up   = buckettest.Faults{}
	down = buckettest.Faults{Down: true}
	hung = buckettest.Faults{LoseRequests: 1, Timeout: 20 * time.Second}
)

// replace has a bucket begin a new life, empty.
func (w *world) replace(place int) {
	w.buckets[place].Empty()
	w.lives[place].Add(1)
}

// blobs are by name, and in order.
type blobs struct {
	names  []chunk.Hash
	packed map[chunk.Hash][]byte
}

// noise returns blobs that do not compress.
func noise(seed string, count, bytesEach int) blobs {
	all := make([]byte, count*bytesEach)
	_, _ = rand.NewChaCha8(chunk.Sum([]byte(seed))).Read(all)
	b := blobs{packed: map[chunk.Hash][]byte{}}
	for data := range slices.Chunk(all, bytesEach) {
		name := chunk.Sum(data)
		b.names, b.packed[name] = append(b.names, name), blobstore.Pack(name, data)
	}
	return b
}

func (b blobs) slice(from, to int) blobs { return blobs{b.names[from:to], b.packed} }

func (b blobs) and(more blobs) blobs {
	all := blobs{slices.Concat(b.names, more.names), map[chunk.Hash][]byte{}}
	maps.Copy(all.packed, b.packed)
	maps.Copy(all.packed, more.packed)
	return all
}

func (l *laptop) secure(ctx context.Context, b blobs, collection uint64) (uint64, error) {
	return l.Secure(ctx, Write{
		Collection: collection, Progress: func() {},
		Blobs: func(visit func(chunk.Hash) error) (err error) {
			for i := 0; i < len(b.names) && err == nil; i++ {
				err = visit(b.names[i])
			}
			return err
		},
		Read: func(blob chunk.Hash) ([]byte, error) { return b.packed[blob], nil },
	})
}

// write secures a file and commits it, and again while the container turns it back.
func (l *laptop) write(ctx context.Context, name string, b blobs) error {
	for known, w := uint64(0), l.w; ; {
		receipt, err := l.secure(ctx, b, known)
		if l.step(ctx, "propose"); err != nil || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
		l.propose()
		w.mu.Lock()
		if known = w.collection; receipt >= known {
			w.versions[name]++
			if w.files[name] = b.names; w.applied != nil {
				w.applied()
			}
		}
		w.mu.Unlock()
		if receipt >= known {
			return l.follow(ctx)
		}
	}
}

func (l *laptop) mustWrite(name string, b blobs) {
	l.w.t.Helper()
	must(l.w.t, l.write(l.w.t.Context(), name, b))
}

func (w *world) remove(name string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.files, name)
	w.versions[name]++
}

// collect logs the next number in the container, and sweeps.
func (l *laptop) collect(ctx context.Context, thorough bool) (Swept, error) {
	l.w.mu.Lock()
	l.w.collection++
	number := l.w.collection
	l.w.mu.Unlock()
	return l.sweep(ctx, number, thorough)
}

func (l *laptop) sweep(ctx context.Context, number uint64, thorough bool) (Swept, error) {
	return l.Sweep(ctx, Sweep{Collection: number, Thorough: thorough, limit: 50, Needed: func(visit func(chunk.Hash)) error {
		defer l.step(ctx, "marked")
		l.w.mu.Lock()
		defer l.w.mu.Unlock()
		for _, file := range l.w.files {
			for _, blob := range file {
				visit(blob)
			}
		}
		return nil
	}})
}

func (l *laptop) mustCollect() Swept {
	l.w.t.Helper()
	swept, err := l.collect(l.w.t.Context(), true)
	must(l.w.t, err)
	return swept
}

func (l *laptop) fetch(ctx context.Context, b blobs) error {
	var errs []error
	delivered := map[chunk.Hash]bool{}
	l.Fetch(ctx, b.names, func(blob chunk.Hash, packed []byte, err error) {
		if delivered[blob] || err == nil && !bytes.Equal(packed, b.packed[blob]) {
			l.w.t.Errorf("blob %s came wrong, or twice", blob)
		}
		delivered[blob], errs = true, append(errs, err)
	})
	if i := slices.IndexFunc(b.names, func(blob chunk.Hash) bool { return !delivered[blob] }); i >= 0 {
		l.w.t.Errorf("nothing was said of blob %d", i)
	}
	return errors.Join(errs...)
}

func (l *laptop) wantRead(b blobs) {
	l.w.t.Helper()
	must(l.w.t, l.fetch(l.w.t.Context(), b))
}

func (l *laptop) status() Status {
	must(l.w.t, l.follow(l.w.t.Context()))
	status, err := l.Status()
	must(l.w.t, err)
	return status
}

func (l *laptop) wantFilled() {
	l.w.t.Helper()
	if s := l.status(); s.LostPacks+s.UncodedPacks > 0 || slices.ContainsFunc(s.Lacking, func(a Amount) bool { return a != Amount{} }) {
		l.w.t.Fatalf("the buckets are not filled in: %+v", s)
	}
}

// wantOutlives reads some blobs without each set of so many buckets.
func (w *world) wantOutlives(lost int, b blobs) {
	w.t.Helper()
	reader := w.newLaptop()
	reader.stop() // so that it fills nothing in
	for gone := range places(1 << w.layout.width) {
		if gone.count() != lost {
			continue
		}
		for place, k := range reader.links {
			k.set(buckettest.Faults{Down: gone.has(place)})
		}
		if err := reader.fetch(w.t.Context(), b); err != nil {
			w.t.Fatalf("without the buckets %05b: %.200v", gone, err)
		}
	}
}

func (w *world) storedBytes() (sum int64) {
	for _, b := range w.buckets {
		for _, data := range b.Contents() {
			sum += int64(len(data))
		}
	}
	return sum
}

// rot flips a bit of each object in a bucket, so far from its start.
func (w *world) rot(place, offset int) {
	for name, data := range w.buckets[place].Contents() {
		data[offset] ^= 1
		_, err := w.buckets[place].Put(w.t.Context(), name, data, bucket.Always)
		must(w.t, err)
	}
}

// settle lets the filling in that can be done be done.
func settle() {
	time.Sleep(3 * tendInterval)
	synctest.Wait()
}

// inBackground returns a function that waits for a task's error.
func inBackground(task func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- task() }()
	time.Sleep(5 * time.Second)
	return func() error { return <-done }
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %.300v, want %v", err, want)
	}
}

func want[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}
