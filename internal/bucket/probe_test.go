package bucket_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

// flawed puts as its flaw has it.
type flawed struct {
	bucket.Store
	flaw flaw
}

// flaw returns the condition to use in the place of the one that was given.
type flaw func(c bucket.Condition, found bucket.Version) bucket.Condition

func (f flawed) Put(ctx context.Context, name string, data []byte, c bucket.Condition) (bucket.Version, error) {
	found, _ := f.Get(ctx, name, bucket.Whole)
	return f.Store.Put(ctx, name, data, f.flaw(c, found.Version))
}

func when(so bool, then, otherwise bucket.Condition) bucket.Condition {
	if so {
		return then
	}
	return otherwise
}

var flaws = map[string]flaw{
	"ignores If-None-Match": func(c bucket.Condition, _ bucket.Version) bucket.Condition {
		return when(c == bucket.IfAbsent, bucket.Always, c)
	},
	"ignores If-Match": func(c bucket.Condition, _ bucket.Version) bucket.Condition {
		return when(c == bucket.IfAbsent, c, bucket.Always)
	},
	"ignores If-Match on a missing object": func(c bucket.Condition, found bucket.Version) bucket.Condition {
		return when(found == "", bucket.IfAbsent, c)
	},
	"never matches": func(c bucket.Condition, _ bucket.Version) bucket.Condition {
		return when(c == bucket.IfAbsent, c, bucket.IfVersion("other"))
	},
	"has no lock": func(c bucket.Condition, found bucket.Version) bucket.Condition {
		time.Sleep(time.Millisecond)
		return when(c.Holds(found), bucket.Always, bucket.IfVersion("other"))
	},
}

func TestTheProbeRefusesAFlawedStoreAndCleansUp(t *testing.T) {
	for name, flaw := range flaws {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.stores['b'] = flawed{w.links['b'], flaw}
				_, err := w.try("abc")
				wantKind(w, err, bucket.ErrRefused)
				wantText(w, err, "conditional writes")
				for name, b := range w.buckets {
					if len(b.Contents()) > 0 {
						w.Fatalf("objects are left in %c", name)
					}
				}

				// One that was out of reach at the start is never used either.
				w.open("def")
				w.stores['d'] = flawed{w.links['d'], flaw}
				w.links['d'].SetFaults(down)
				m := w.open("def").Members()[0]
				w.links['d'].SetFaults(buckettest.Faults{})
				wantKind(w, w.get(m), bucket.ErrRefused)
				puts := m.Status().Puts
				if wantKind(w, w.get(m), bucket.ErrRefused); m.Status().Puts != puts {
					w.Fatal("it got a second chance")
				}
			})
		})
	}
}

func TestTheProbeNeverBlamesAStoreForItsLink(t *testing.T) {
	passed := 0
	for seed := range uint64(100) {
		bubble.Test(t, func(t *testing.T) {
			link := buckettest.NewLink(buckettest.NewMemory(), seed)
			link.SetFaults(stormy)
			if err := bucket.Probe(t.Context(), bucket.Retrying(link)); errors.Is(err, bucket.ErrRefused) {
				t.Fatalf("seed %d: %v", seed, err)
			} else if err == nil {
				passed++
			}
		})
	}
	if passed < 50 {
		t.Fatalf("only %d passed", passed)
	}
}

func TestAProbeThatIsCutShortCleansUp(t *testing.T) {
	simulate(t, func(w *world) {
		w.links['a'].SetFaults(buckettest.Faults{RoundTrip: time.Second})
		ctx, cancel := context.WithTimeout(w.Context(), 1200*time.Millisecond)
		defer cancel()
		if wantKind(w, bucket.Probe(ctx, w.links['a']), context.DeadlineExceeded); len(w.buckets['a'].Contents()) > 0 {
			w.Fatal("objects are left")
		}
	})
}
