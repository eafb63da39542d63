package blobstore

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

// workload makes seeded calls, and keeps track of what they have promised.
type workload struct {
	rng   *rand.Rand
	blobs [][]byte
	given map[int]Reason // by blob: the reasons that it has been given and not lost

	mu      sync.Mutex
	durable map[int]Reason // the part of given that has been synced
}

func newWorkload(seed uint64) *workload {
	w := &workload{rng: rand.New(rand.NewPCG(seed, 0)), given: map[int]Reason{}, durable: map[int]Reason{}}
	for i := range 12 {
		w.blobs = append(w.blobs, noise(i, 10+w.rng.IntN(9000)), text(i, 10+w.rng.IntN(40_000)))
	}
	return w
}

func (w *workload) step(f fixture) (err error) {
	f.heldPackBytes, f.stepBytes = 20<<10, 4<<10
	i, why := w.rng.IntN(len(w.blobs)), []Reason{0, Held, Pinned, Unsent}[w.rng.IntN(4)]
	h := chunk.Sum(w.blobs[i])
	gained := false
	switch n := w.rng.IntN(27); {
	case n >= 24:
		w.lose(i, Held|Pinned|Unsent)
		if _, err = f.BeginCollection().Remove(h, Held|Pinned|Unsent); err == nil {
			_, err = f.Compact(context.Background(), true)
		}
	case n == 23:
		through := w.rng.IntN(len(w.blobs))
		for i := range through + 1 {
			w.lose(i, Claimed)
		}
		err = f.Release(claim(1, uint64(through)), always)
	case n >= 20:
		why = Claimed
		gained, err = f.Claim(claim(1, uint64(i)), h)
	case n < 9:
		_, err = f.Put(w.blobs[i], why)
		gained = true
	case n < 11:
		gained, err = f.Mark(h, why)
	case n < 13:
		w.lose(i, Held|Pinned)
		err = f.Unmark(h, Held|Pinned)
	case n < 14:
		for i := range w.blobs {
			w.lose(i, why)
		}
		err = f.UnmarkAll(why)
	case n < 15:
		_, err = f.Drop([]chunk.Hash{h, chunk.Sum(w.blobs[i/2]), chunk.Sum(w.blobs[i/3])})
	case n < 17:
		err = f.Trim()
	default:
		if err = f.Sync(); err == nil {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.durable = maps.Clone(w.given)
		}
	}
	if gained && err == nil {
		w.given[i] |= why
	}
	return err
}

func (w *workload) lose(i int, why Reason) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.given[i] &^= why
	w.durable[i] &^= why
}

func (w *workload) check(f fixture, promised map[int]Reason) {
	f.t.Helper()
	for i, why := range promised {
		if why != 0 && f.wantWhole(w.blobs[i])&why != why {
			f.t.Fatalf("blob %d has lost some of the reasons %03b", i, why)
		}
	}
}

func (w *workload) checkRestart(t *testing.T, fs disk.FS, promised map[int]Reason) {
	t.Helper()
	f := open(t, fs, 0)
	defer f.close()
	w.check(f, promised)
	f.audit()
	must(t, f.Trim())
	w.check(f, promised)
}

func TestPowerLossAtEverySync(t *testing.T) {
	for seed := range uint64(3) {
		type crash struct {
			disk     *disktest.Mem
			promised map[int]Reason
		}
		var crashes []crash
		w, rng := newWorkload(seed), rand.New(rand.NewPCG(seed, 1))
		mem := disktest.New()
		for range 3 { // processes, each killed, so that recovery loses power too
			mem.OnSync(func() {
				w.mu.Lock()
				defer w.mu.Unlock()
				crashes = append(crashes, crash{mem.Crash(rng), maps.Clone(w.durable)})
			})
			f := open(t, mem, 10<<10)
			for range 40 {
				must(t, w.step(f))
			}
			mem.OnSync(nil)
			killed := mem.Clone()
			f.close()
			mem, w.given = killed, maps.Clone(w.durable)
		}
		for _, c := range crashes {
			w.checkRestart(t, c.disk, c.promised)
		}
	}
}

func TestPutSurvivesTheProcessAndThenAPowerLoss(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	defer f.close()
	data := noise(1, 50_000)
	f.put(data, Unsent)

	killed := mem.Clone()
	second := open(t, killed, 0)
	defer second.close()
	second.want(data, Unsent)
	must(t, second.Sync())

	third := open(t, killed.Crash(nil), 0)
	defer third.close()
	third.want(data, Unsent)
}

func TestErrorAtEveryCall(t *testing.T) {
	w := newWorkload(7)
	for n := 0; ; n++ {
		w.rng, w.given, w.durable = rand.New(rand.NewPCG(7, 0)), map[int]Reason{}, map[int]Reason{}
		mem := disktest.New()
		mem.FailAfter(n, syscall.EIO)
		f, err := tryOpen(t, mem, mem, 0)
		opened := err == nil
		for i := 0; opened && i < 30; i++ {
			err = errors.Join(err, w.step(f))
		}
		if mem.FailurePending() {
			mem.FailAfter(0, nil)
			must(t, err)
			f.close()
			return
		}
		if err != nil && !strings.Contains(err.Error(), syscall.EIO.Error()) {
			t.Fatalf("call %d: the failure was reported as %v", n, err)
		}
		killed := mem.Clone()
		if opened {
			w.check(f, w.given) // whatever failed, the store still reads
			_, _ = f.Close(), f.index.Close()
		}

		// What the next process finds must be as durable as it takes it to be.
		f = open(t, killed, 0)
		w.check(f, w.durable)
		must(t, f.index.Sync())
		w.checkRestart(t, killed.Crash(nil), w.durable)
		f.close()
	}
}
