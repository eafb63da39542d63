package packs

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/internal/wait"
)

var (
	firstSeed = flag.Uint64("firstseed", 0, "the first seed of TestWritersCollectorsCrashesAndOutages")
	seeds     = flag.Uint64("seeds", 4, "how many it runs")
)

// checkFiles demands that the catalogue has every blob of every file, in a pack that would
// outlive the loss of a bucket, going by what is really in them. It needs w.mu held.
func (w *world) checkFiles() {
	c, checked := openCatalogue(w.state), map[packID]bool{}
	for name, file := range w.files {
		for _, blob := range file {
			l, found := c.locate(blob)
			if !found {
				w.t.Errorf("after %d commands the catalogue lacks a blob of %s (%v)", len(w.commands), name, c.err)
				return
			} else if checked[l.pack] {
				continue
			}
			checked[l.pack] = true
			for f, held := range l.in.held {
				for place := range held.each() {
					if _, err := w.buckets[place].Get(context.Background(), l.pack.name(form(f)), bucket.Range{Length: 1}); err != nil {
						w.t.Errorf("after %d commands bucket %d lacks %s, of %s", len(w.commands), place, l.pack.name(form(f)), name)
					}
				}
			}
			if l.in.spare() < w.layout.width/2 {
				w.t.Errorf("after %d commands %s is in a pack that only %v have", len(w.commands), name, l.in.held)
			}
		}
	}
}

// checkTotals compares the catalogue's counts with its records.
func (w *world) checkTotals() {
	c, live := openCatalogue(w.state), map[packID]Amount{}
	must(w.t, w.state.Scan([]byte{blobKey}, nil, func(key, _ []byte) bool {
		l, _ := c.locate(chunk.Hash(key[1:]))
		live[l.pack] = Amount{live[l.pack].Packs + 1, live[l.pack].Bytes + l.length}
		return true
	}))
	counted := head{collection: c.collection, sweeping: c.sweeping, lives: c.lives}
	for from := []byte{packKey}; from != nil; {
		var page []pack
		page, from = c.pageOfPacks(from)
		for _, p := range page {
			want(w.t, "what is live in a pack", Amount{p.liveBlobs, p.liveBytes}, live[p.id])
			counted.count(p, +1)
		}
	}
	must(w.t, c.err)
	want(w.t, "the head", c.head, counted)
}

// TestWritersCollectorsCrashesAndOutages has laptops write the same few blobs again and again,
// read, check and collect, all at once. They sleep at any step and crash, requests are lost,
// late and doubled, commands are repeated much later, and buckets go down. After each change
// every file must be whole; in the end the buckets must be filled in, and then empty.
func TestWritersCollectorsCrashesAndOutages(t *testing.T) {
	content := noise("small", 24, 300).and(noise("large", 8, 35*kib))
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			simulate(t, []layout{coded, copies, coded, {3, 5}}[seed%4], func(_ *testing.T, w *world) {
				r := &race{world: w, content: content, rng: rand.New(rand.NewPCG(seed, 9))}
				w.applied = w.checkFiles
				r.run()
				r.finish()
			})
		})
	}
}

type race struct {
	*world
	content blobs
	racers  [3]racer

	dice sync.Mutex
	rng  *rand.Rand
}

type racer struct {
	*laptop
	ctx   context.Context
	crash func()
	tasks *sync.WaitGroup
}

func (r *race) roll(n int) int {
	r.dice.Lock()
	defer r.dice.Unlock()
	return r.rng.IntN(n)
}

func (r *race) start(i int) {
	l, tasks := r.newLaptop(), new(sync.WaitGroup)
	l.nap.Store(new(func(ctx context.Context, _ string) {
		if r.roll(12) == 0 {
			_ = wait.For(ctx, 50*time.Millisecond<<r.roll(10))
		}
	}))
	ctx, cancel := context.WithCancel(r.t.Context())
	r.racers[i] = racer{l, ctx, func() { cancel(); l.stop(); tasks.Wait() }, tasks}
}

func (r *race) run() {
	for i := range r.racers {
		r.start(i)
	}
	flaky := buckettest.Faults{Jitter: time.Second, LoseRequests: .1, LoseAnswers: .1, Double: .2, Late: .2, Linger: time.Minute, Timeout: time.Second}
	for step := 0; step < 120 && !r.t.Failed(); step++ {
		time.Sleep(20 * time.Millisecond << r.roll(8))
		i, name := r.roll(len(r.racers)), fmt.Sprint("f", r.roll(3))
		switch l, roll := r.racers[i], r.roll(100); {
		case roll < 32:
			first := r.roll(len(r.content.names))
			l.tasks.Go(func() { _ = l.write(l.ctx, name, r.content.slice(first, min(first+1+r.roll(8), len(r.content.names)))) })
		case roll < 42:
			r.remove(name)
		case roll < 54:
			l.tasks.Go(func() { _, _ = l.collect(l.ctx, true) })
		case roll < 60:
			r.mu.Lock()
			number := r.collection
			r.mu.Unlock()
			l.tasks.Go(func() { _, _ = l.sweep(l.ctx, number, true) })
		case roll < 72:
			l.tasks.Go(func() { r.read(l, name, roll < 64) })
		case roll < 82:
			r.repeat()
		case roll < 86:
			l.crash()
			r.start(i)
		default:
			ill, fault := r.roll(r.layout.width), []buckettest.Faults{up, up, down, hung, flaky}[r.roll(5)]
			for place := range r.layout.width {
				r.setFaults(place, up)
			}
			r.setFaults(ill, fault)
		}
	}
	for _, l := range r.racers {
		l.crash()
	}
}

// repeat applies a command again, as if it had been on its way all this time.
func (r *race) repeat() {
	r.mu.Lock()
	commands := r.commands
	r.mu.Unlock()
	if len(commands) > 0 {
		r.append(commands[max(len(commands)-1-r.roll(20), 0)])
	}
}

// read must find no harm to a file that is the same afterwards.
func (r *race) read(l racer, name string, audit bool) {
	r.mu.Lock()
	file, version := r.files[name], r.versions[name]
	r.mu.Unlock()
	if len(file) == 0 {
		return
	}
	err := l.catchUp(l.ctx)
	if err == nil && audit {
		var found []Condition
		found, err = l.NewAudit().Check(l.ctx, file)
		if slices.ContainsFunc(found, func(c Condition) bool { return !c.Intact && !c.Unsure || len(c.Rotten) > 0 }) {
			err = fmt.Errorf("%w: %+v", ErrLost, found)
		}
	} else if err == nil {
		err = l.fetch(l.ctx, blobs{file, r.content.packed})
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if errors.Is(err, ErrLost) && r.versions[name] == version {
		r.t.Errorf("reading %s: %.300v", name, err)
	}
}

func (r *race) finish() {
	time.Sleep(2 * time.Minute) // for what is late
	l := r.newLaptop()
	must(r.t, l.catchUp(r.t.Context()))
	settle()
	l.wantFilled()
	r.checkTotals()
	for name, file := range r.files {
		r.wantOutlives(r.layout.width-r.layout.data, blobs{file, r.content.packed})
		r.remove(name)
	}
	l.mustCollect()
	l.mustCollect()
	want(r.t, "bytes", r.storedBytes(), 0)
	r.checkTotals()
}
