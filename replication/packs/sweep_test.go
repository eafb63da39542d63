package packs

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/wait"
)

func TestACollectionGivesBackJustWhatNothingNeeds(t *testing.T) {
	inEachLayout(t, layouts[:3], func(t *testing.T, w *world) {
		kept, halved, l := mixed("kept"), noise("halved", 100, 2*kib), w.newLaptop()
		l.mustWrite("kept", kept)
		l.mustWrite("halved", halved)
		l.mustWrite("removed", mixed("removed"))
		_, err := w.buckets[0].Put(t.Context(), packsPrefix+"of another kind", []byte("x"), bucket.Always)
		must(t, err)
		want(t, "the first collection", l.mustCollect(), Swept{})

		crasher := w.newLaptop()
		crasher.sleepAt("have put")
		ctx, cancel := context.WithCancel(t.Context())
		wait := inBackground(func() error { return crasher.write(ctx, "never", mixed("never")) })
		cancel()
		crasher.stop()
		wantError(t, wait(), context.Canceled)
		w.remove("removed")
		l.mustWrite("halved", halved.slice(25, 75))

		before := w.storedBytes()
		swept := l.mustCollect()
		want(t, "swept", swept, Swept{Blobs: 66, FreedBytes: before - w.storedBytes()})
		if s := l.status(); s.Blobs != 66 || s.Bytes-s.LiveBytes != s.Packs {
			t.Fatalf("the catalogue has %+v", s)
		}
		w.wantOutlives(w.layout.width-w.layout.data, kept.and(halved.slice(25, 75)))

		w.remove("kept")
		w.remove("halved")
		l.mustCollect()
		want(t, "bytes", w.storedBytes(), 1)
		want(t, "status", l.status(), Status{Lacking: make([]Amount, w.layout.width)})
	})
}

func TestARoutineCollectionRewritesOnlyWhatPays(t *testing.T) {
	simulate(t, copies, func(t *testing.T, w *world) {
		b, small, l := noise("a", 100, kib), noise("small", manySmallPacks, kib), w.newLaptop()
		for _, step := range []struct {
			change      func()
			puts, packs int64
		}{
			{func() { l.mustWrite("f", b); l.mustWrite("f", b.slice(0, 60)) }, 0, 1},
			{func() { l.mustWrite("f", b.slice(0, 40)) }, 1, 1},
			{func() {
				for i := range small.names {
					l.mustWrite(fmt.Sprint(i), small.slice(i, i+1))
				}
			}, 1, 2},
		} {
			step.change()
			l.requests()
			_, err := l.collect(t.Context(), false)
			must(t, err)
			_, puts := l.requests()
			want(t, "puts and packs", []int64{puts[0], l.status().Packs}, []int64{step.puts, step.packs})
		}
		l.wantRead(small.and(b.slice(0, 40)))
	})
}

func TestACollectionDoesWhatItCanWithABucketDown(t *testing.T) {
	simulate(t, copies, func(t *testing.T, w *world) {
		l := w.newLaptop()
		l.mustWrite("f", mixed("a"))
		w.remove("f")
		w.setFaults(2, down)
		_, err := l.collect(t.Context(), true)
		wantError(t, err, bucket.ErrUnavailable)
		want(t, "objects", len(w.buckets[0].Contents()), 0)
		w.setFaults(2, up)
		l.mustCollect()
		want(t, "bytes", w.storedBytes(), 0)
	})
}

func TestACollectionNoticesObjectsThatAreGone(t *testing.T) {
	simulate(t, coded, func(_ *testing.T, w *world) {
		b, l := mixed("a"), w.newLaptop()
		l.mustWrite("f", b)
		w.buckets[2].Empty()
		l.mustCollect()
		settle()
		w.wantOutlives(1, b)
	})
}

// TestNobodyWhoSleepsLosesAnything has a collector and a writer each stop at some step,
// while the other goes on, and perhaps a later collection too.
func TestNobodyWhoSleepsLosesAnything(t *testing.T) {
	old, fresh := noise("old", 4, 100), noise("fresh", 1, 100)
	file := old.slice(0, 1).and(fresh)
	for _, collectorStep := range []string{"commit *packs.begin", "marked", "commit *packs.drop", "put", "commit *packs.add", "list", "have listed", "delete"} {
		for _, writerStep := range []string{"never", "put", "have put", "commit *packs.vouch", "propose"} {
			for _, third := range []string{"nothing", "the same collection", "a later collection"} {
				t.Run(fmt.Sprint(collectorStep, ",", writerStep, ",", third), func(t *testing.T) {
					simulate(t, copies, func(t *testing.T, w *world) {
						collector, writer, other := w.newLaptop(), w.newLaptop(), w.newLaptop()
						writer.mustWrite("old", old)
						writer.mustWrite("old", old.slice(3, 4))
						w.applied = w.checkFiles
						wakeCollector := collector.sleepAt(collectorStep)
						collected := inBackground(func() error { _, err := collector.collect(t.Context(), true); return err })
						if third == "the same collection" {
							_, err := other.Sweep(t.Context(), Sweep{Collection: 1, Needed: func(visit func(chunk.Hash)) error {
								for _, blob := range old.names { // for some uncommitted work of its own
									visit(blob)
								}
								return nil
							}})
							must(t, err)
						}
						if third != "a later collection" {
							must(t, writer.catchUp(t.Context()))
						}
						wakeWriter := writer.sleepAt(writerStep)
						written := inBackground(func() error { return writer.write(t.Context(), "f", file) })
						if third == "a later collection" {
							other.mustCollect()
						}
						wakeWriter()
						must(t, written())
						wakeCollector()
						if err := collected(); !errors.Is(err, blobstore.ErrSuperseded) {
							must(t, err)
						}
						w.wantOutlives(1, file.and(old.slice(3, 4)))
					})
				})
			}
		}
	}
}

func TestALongWriteEndsThoughOthersKeepCollecting(t *testing.T) {
	simulate(t, copies, func(t *testing.T, w *world) {
		b, writer, collector := noise("a", 20, testPackBytes), w.newLaptop(), w.newLaptop()
		writer.nap.Store(new(func(ctx context.Context, step string) {
			if step == "put" {
				_ = wait.For(ctx, time.Minute)
			}
		}))
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		written := inBackground(func() error { defer cancel(); return writer.write(ctx, "f", b) })
		for wait.For(ctx, 3*time.Minute) == nil {
			want(t, "blobs given up", collector.mustCollect().Blobs, 0)
		}
		must(t, written())

		writer.stop()
		w.remove("f")
		collector.mustCollect()
		collector.mustCollect()
		want(t, "bytes", w.storedBytes(), 0)
	})
}
