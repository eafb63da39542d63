package packs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

// mixed fills a few packs, and leaves one that is too small to code.
func mixed(seed string) blobs { return noise(seed, 6, 50*kib).and(noise(seed+" small", 10, kib)) }

func TestAWriteOutlivesWhatItsLayoutSays(t *testing.T) {
	inEachLayout(t, layouts, func(t *testing.T, w *world) {
		b, l := mixed("a"), w.newLaptop()
		l.mustWrite("f", b)
		l.stop()
		l.wantFilled()
		w.wantOutlives(w.layout.width-w.layout.data, b)
		size := int64(310*kib*w.layout.width/w.layout.data) * 11 / 10
		if stored := w.storedBytes(); stored > size {
			t.Fatalf("the buckets hold %d bytes, want at most %d", stored, size)
		}
	})
}

func TestAWriteWithABucketAwayOutlivesAllButOneOfTheRest(t *testing.T) {
	for name, fault := range map[string]buckettest.Faults{"down": down, "hung": hung} {
		t.Run(name, func(t *testing.T) {
			inEachLayout(t, layouts[1:], func(t *testing.T, w *world) {
				b, l := mixed("a"), w.newLaptop()
				w.setFaults(0, fault)
				start := time.Now()
				l.mustWrite("first", b.slice(0, 3))
				if took := time.Since(start); took > 3*stragglerGrace {
					t.Fatalf("the first write took %v", took)
				}
				start = time.Now()
				l.mustWrite("f", b)
				if took := time.Since(start); took > 10*roundTrip {
					t.Fatalf("the next write took %v", took)
				}
				l.stop()
				if lacking := l.status().Lacking; lacking[0].Packs != l.status().Packs || lacking[1] != (Amount{}) {
					t.Fatalf("the buckets lack %v", lacking)
				}
				w.wantOutlives(w.layout.width-2, b)
			})
		})
	}
}

func TestAWriteWaitsForAMajority(t *testing.T) {
	inEachLayout(t, layouts, func(t *testing.T, w *world) {
		b, l := noise("a", 1, minCodedBytes), w.newLaptop()
		for place := range l.majority() {
			w.setFaults(place, down)
		}
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		err := l.write(ctx, "f", b)
		wantError(t, err, ErrUnreachable)
		want(t, "packs", l.status().Packs, 0)

		wait := inBackground(func() error { return l.write(t.Context(), "f", b) })
		w.setFaults(0, up)
		must(t, wait())
		l.wantRead(b)
	})
}

func TestWritersShareFewPacks(t *testing.T) {
	simulate(t, copies, func(t *testing.T, w *world) {
		b, l := noise("a", 200, 300), w.newLaptop()
		var writers sync.WaitGroup
		for i := range 100 {
			writers.Go(func() {
				time.Sleep(time.Duration(i) * 500 * time.Microsecond)
				if err := l.write(t.Context(), fmt.Sprint(i), b.slice(i, i+100)); err != nil {
					t.Error(err)
				}
			})
		}
		writers.Wait()
		_, puts := l.requests()
		want(t, "puts", puts, []int64{2, 2, 2})
		want(t, "blobs", l.status().Blobs, 199)
	})
}

func TestWhatTheBucketsHaveIsNotSentAgain(t *testing.T) {
	simulate(t, coded, func(t *testing.T, w *world) {
		b, first, second := mixed("a"), w.newLaptop(), w.newLaptop()
		first.mustWrite("f", b)
		first.mustCollect()
		must(t, second.catchUp(t.Context()))
		commands := len(w.commands)
		second.mustWrite("g", b)
		_, puts := second.requests()
		want(t, "puts", puts, []int64{0, 0, 0})
		want(t, "commands", len(w.commands), commands)
	})
}

func TestWhatTooFewBucketsHaveIsSentAgain(t *testing.T) {
	simulate(t, coded, func(_ *testing.T, w *world) {
		b, l := noise("a", 2, 50*kib), w.newLaptop()
		l.mustWrite("f", b)
		w.replace(1)
		defer l.sleepAt("get")() // so that nothing is filled in
		settle()
		l.mustWrite("g", b)
		w.wantOutlives(1, b)
	})
}

func TestALongWriteStreams(t *testing.T) {
	simulate(t, coded, func(t *testing.T, w *world) {
		const packs = 20
		b, l := noise("a", 2*packs, testPackBytes/2), w.newLaptop()
		start, read := time.Now(), 0
		_, err := l.Secure(t.Context(), Write{
			Progress: func() {},
			Blobs: func(visit func(chunk.Hash) error) error {
				for _, blob := range b.names {
					must(t, visit(blob))
				}
				return nil
			},
			Read: func(blob chunk.Hash) ([]byte, error) {
				if read++; read > 2*(len(w.buckets[2].Contents())+maxUploads+1)+1 {
					t.Errorf("%d blobs have been read, and %d packs stored", read, len(w.buckets[2].Contents()))
				}
				return b.packed[blob], nil
			},
		})
		must(t, err)
		if took, limit := time.Since(start), (packs/maxUploads+1)*3*roundTrip; took > limit {
			t.Fatalf("it took %v, want at most %v", took, limit)
		}
	})
}

func TestABlobThatIsNotWhatItsNameSaysIsNotStored(t *testing.T) {
	simulate(t, copies, func(t *testing.T, w *world) {
		b := noise("a", 1, kib)
		b.packed[b.names[0]] = blobstore.Pack(b.names[0], []byte("other"))
		_, err := w.newLaptop().secure(t.Context(), b, 0)
		wantError(t, err, blobstore.ErrCorrupt)
		want(t, "bytes", w.storedBytes(), 0)
	})
}

func TestWhatABucketTookInAFormerLifeDoesNotCount(t *testing.T) {
	simulate(t, copies, func(t *testing.T, w *world) {
		b, sleeper, other := noise("a", 1, kib), w.newLaptop(), w.newLaptop()
		wake := sleeper.sleepAt("have put")
		wait := inBackground(func() error { return sleeper.write(t.Context(), "f", b) })
		w.replace(0)
		w.replace(1)
		other.mustWrite("g", noise("b", 1, kib))
		wake()
		must(t, wait())
		settle()
		w.wantOutlives(1, b)
	})
}

func TestAnIdleStoreMakesNoRequest(t *testing.T) {
	simulate(t, coded, func(t *testing.T, w *world) {
		l := w.newLaptop()
		l.mustWrite("f", mixed("a"))
		before := []int{l.links[0].Requests(), len(w.commands)}
		time.Sleep(time.Hour)
		if after := []int{l.links[0].Requests(), len(w.commands)}; !slices.Equal(before, after) {
			t.Fatalf("requests and commands went from %v to %v", before, after)
		}
	})
}

func TestAWriteDoesNotCountOnAPackFromBeforeItsCollection(t *testing.T) {
	simulate(t, copies, func(t *testing.T, w *world) {
		b, l := noise("a", 1, kib), w.newLaptop()
		wake := l.sleepAt("have put")
		first := inBackground(func() error { return l.write(t.Context(), "f", b) })
		w.newLaptop().mustCollect()
		must(t, l.catchUp(t.Context()))
		second := inBackground(func() error { return l.write(t.Context(), "g", b) })
		w.applied = w.checkFiles
		wake()
		must(t, errors.Join(first(), second()))
	})
}
