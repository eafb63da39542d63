package bucket_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

func (w *world) get(m *bucket.Member) error {
	_, err := m.Get(w.Context(), "x", bucket.Whole)
	return err
}

func TestAMemberOutOfReachIsCheckedBeforeItsFirstUse(t *testing.T) {
	for name, c := range map[string]struct {
		meanwhile func(*world)
		want      error
	}{
		"sound":     {func(*world) {}, bucket.ErrNotFound},
		"emptied":   {func(w *world) { w.buckets['c'].Empty() }, bucket.ErrNoBucket},
		"destroyed": {func(w *world) { w.buckets['c'].Destroy() }, bucket.ErrNoBucket},
		"another's": {func(w *world) { w.buckets['c'].Empty(); w.open("c") }, bucket.ErrNoBucket},
		"a copy": {func(w *world) {
			_, _ = w.buckets['c'].Put(w.Context(), "FLUIDFS", w.buckets['a'].Contents()["FLUIDFS"], bucket.Always)
		}, bucket.ErrNoBucket},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				w.open("abc")
				w.links['c'].SetFaults(hung)
				began := time.Now()
				m := w.open("abc").Members()[2]
				if wantKind(w, m.Status().Err, bucket.ErrUnavailable); time.Since(began) > 3*time.Second {
					w.Fatalf("the start took %v", time.Since(began))
				}
				w.links['c'].SetFaults(buckettest.Faults{})
				c.meanwhile(w)
				wantOnly(t, w.get(m), c.want)
				if status := m.Status(); (status.Err == nil) != (name == "sound") || (status.Puts > 0) != (name == "sound") {
					w.Fatalf("only a sound bucket is to be probed, and up: %+v", status)
				}
			})
		})
	}
}

func TestAKnownSetOpensWithNothingInReach(t *testing.T) {
	simulate(t, func(w *world) {
		first := w.open("abc", func(c *bucket.Config) { c.Layout = bucket.Layout{Data: 2, Parity: 1} })
		w.links['a'].SetFaults(down)
		w.links['b'].SetFaults(hung)
		w.links['c'].SetFaults(hung)
		began := time.Now()
		again := w.open("cba", after(first), func(c *bucket.Config) { c.Secret = nil })
		if time.Since(began) > 3*time.Second || again.Layout() != first.Layout() {
			w.Fatalf("%v after %v", again.Layout(), time.Since(began))
		}
		for _, l := range w.links {
			l.SetFaults(buckettest.Faults{RoundTrip: time.Second})
		}
		// Callers that give up at once do not keep a slow bucket from being checked.
		hasty, cancel := context.WithTimeout(w.Context(), time.Millisecond)
		defer cancel()
		_, err := again.Members()[0].Incarnation(hasty)
		wantKind(w, err, context.DeadlineExceeded)
		time.Sleep(time.Minute)
		must(w, again.Members()[0].Status().Err)
		w.wantSame(first, again)
	})
}

func TestABucketEmptiedInUseIsNoticed(t *testing.T) {
	for name, then := range map[string]func(*world, *bucket.Member){
		"in time":  func(*world, *bucket.Member) { time.Sleep(5 * time.Minute) },
		"on check": func(w *world, m *bucket.Member) { wantKind(w, m.Check(w.Context()), bucket.ErrNoBucket) },
		"after an outage": func(w *world, m *bucket.Member) {
			w.links['a'].SetFaults(down)
			wantKind(w, w.get(m), bucket.ErrUnavailable)
			w.links['a'].SetFaults(buckettest.Faults{})
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				s := w.open("abc")
				m, before := s.Members()[0], w.links['a'].Requests()
				if wantKind(w, w.get(m), bucket.ErrNotFound); w.links['a'].Requests() != before+1 {
					w.Fatal("a get took more than one request")
				}
				w.buckets['a'].Empty()
				then(w, m)
				wantOnly(t, w.get(m), bucket.ErrNoBucket)

				renewed := w.lives(w.open("abc"))
				if renewed[0] <= s.Founders()[0] || !slices.Equal(w.lives(s), renewed) {
					w.Fatalf("founded by %v, renewed to %v, seen as %v", s.Founders(), renewed, w.lives(s))
				}
			})
		})
	}
}

func TestEveryBucketCanBeReplacedInTurn(t *testing.T) {
	simulate(t, func(w *world) {
		first := w.open("abc")
		s, lives := first, w.lives(first)
		for _, step := range []struct {
			lost         byte
			before, then string
			place        int
		}{{'c', "abc", "abd", 2}, {'a', "abd", "ebd", 0}, {'d', "ebd", "ebf", 2}, {'b', "ebf", "egf", 1}} {
			w.buckets[step.lost].Destroy()
			wantKind(w, w.open(step.before).Members()[step.place].Status().Err, bucket.ErrNoBucket)
			recruit := w.replacing(step.then[step.place:][:1])
			s = w.open(step.then, after(s), recruit)
			now := w.lives(s)
			if now[step.place] <= lives[step.place] {
				w.Fatalf("life %d follows %d", now[step.place], lives[step.place])
			}
			lives[step.place] = now[step.place]
			// Other machines need no flag, and one that is left on does no harm.
			for _, other := range []*bucket.Set{s, w.open(step.then), w.open(step.then, after(first)), w.open(step.then, recruit)} {
				if !slices.Equal(w.lives(other), lives) || !slices.Equal(other.Founders(), first.Founders()) {
					w.Fatalf("lives %v, want %v", w.lives(other), lives)
				}
			}
		}
	})
}

func TestReplacingNeedsAMajorityAndCanBeCutShort(t *testing.T) {
	simulate(t, func(w *world) {
		first := w.open("abc")
		w.links['b'].SetFaults(down)
		_, err := w.try("abd", after(first), w.replacing("d"))
		wantText(w, err, "too few")
		w.links['b'].SetFaults(buckettest.Faults{})
		w.wantSame(first, w.open("abc"))
	})
	for n := range int64(3) {
		simulate(t, func(w *world) {
			first := w.open("abc")
			_, err := w.try("abd", w.replacing("d"), atMarker(n+1, func() error { return bucket.ErrUnavailable }))
			wantKind(w, err, bucket.ErrUnavailable)
			if life := w.lives(w.open("abd", w.replacing("d")))[2]; life <= first.Founders()[2] {
				w.Fatalf("life %d follows %d", life, first.Founders()[2])
			}
		})
	}
}

func TestOneBadBucketDoesNotLockAMachineOut(t *testing.T) {
	simulate(t, func(w *world) {
		first := w.open("abc")
		marker := w.buckets['a'].Contents()["FLUIDFS"]
		marker[20]++
		_, _ = w.buckets['a'].Put(w.Context(), "FLUIDFS", marker, bucket.Always)
		wantText(w, w.open("abc").Members()[0].Status().Err, "is damaged")

		w.stores['a'] = hooked{before: func(bool, string) error { return bucket.ErrRefused }}
		wantKind(w, w.open("abc", after(first)).Members()[0].Status().Err, bucket.ErrRefused)
	})
}

func TestAMachineRemembersItsOwnSpelling(t *testing.T) {
	simulate(t, func(w *world) {
		first := w.open("abc")
		w.stores['d'] = w.stores['a']
		other := w.open("bcd")
		w.wantSame(first, other)
		w.links['a'].SetFaults(down)
		wantKind(w, w.open("bcd", after(other)).Members()[0].Status().Err, bucket.ErrUnavailable)
	})
}

func TestBucketsThatOnlyTheirProfilesTellApartKeepTheirPlaces(t *testing.T) {
	simulate(t, func(w *world) {
		profiles := func(names ...string) option {
			return func(c *bucket.Config) {
				stores := map[bucket.Address]bucket.Store{}
				for i, name := range names {
					c.Addresses[i] = address(w, "s3://same?profile="+name)
					stores[c.Addresses[i]] = w.links["abc"[i]]
				}
				c.Dial = func(a bucket.Address) (bucket.Store, error) { return stores[a], nil }
			}
		}
		first, other := w.open("abc", profiles("1", "2", "3")), w.open("abc", profiles("z", "y", "x"))
		for _, l := range w.links {
			l.SetFaults(down)
		}
		again := w.open("abc", profiles("z", "y", "x"), after(other))
		for _, l := range w.links {
			l.SetFaults(buckettest.Faults{})
		}
		w.wantSame(first, again)
	})
}

func TestARestartGoesOnIfItCannotRenewABucket(t *testing.T) {
	simulate(t, func(w *world) {
		first := w.open("abc")
		w.buckets['c'].Empty()
		again := w.open("abc", after(first), atMarker(1, func() error { return bucket.ErrUnknown }))
		wantKind(w, w.get(again.Members()[2]), bucket.ErrNoBucket)
		wantKind(w, w.get(again.Members()[0]), bucket.ErrNotFound)
	})
}
