package bucket_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantKind(t testing.TB, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got %v, want %v", err, kind)
	}
}

func wantText(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

func address(t testing.TB, url string) bucket.Address {
	t.Helper()
	a, err := bucket.ParseAddress(url)
	must(t, err)
	return a
}

// hooked asks before each call.
type hooked struct {
	bucket.Store
	before func(write bool, name string) error
}

func (h hooked) Get(ctx context.Context, name string, r bucket.Range) (bucket.Object, error) {
	if err := h.before(false, name); err != nil {
		return bucket.Object{}, err
	}
	return h.Store.Get(ctx, name, r)
}

func (h hooked) Put(ctx context.Context, name string, data []byte, c bucket.Condition) (bucket.Version, error) {
	if err := h.before(true, name); err != nil {
		return "", err
	}
	return h.Store.Put(ctx, name, data, c)
}

// world has the buckets a to g in memory, at s3://a and so on.
type world struct {
	*testing.T
	buckets map[byte]*buckettest.Memory
	links   map[byte]*buckettest.Link
	stores  map[byte]bucket.Store
	writes  atomic.Int64
}

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{T: t, buckets: map[byte]*buckettest.Memory{}, links: map[byte]*buckettest.Link{}, stores: map[byte]bucket.Store{}}
	for _, b := range []byte("abcdefg") {
		w.buckets[b] = buckettest.NewMemory()
		w.links[b] = buckettest.NewLink(w.buckets[b], seed<<8|uint64(b))
		w.stores[b] = w.links[b]
	}
	return w
}

func simulate(t *testing.T, test func(*world)) {
	bubble.Test(t, func(t *testing.T) { test(newWorld(t, 0)) })
}

func (w *world) config(letters string) bucket.Config {
	c := bucket.Config{Secret: []byte("the secret"), Dial: func(a bucket.Address) (bucket.Store, error) {
		return hooked{w.stores[a.Location()[len("s3://")]], func(write bool, _ string) error {
			if write {
				w.writes.Add(1)
			}
			return nil
		}}, nil
	}}
	for _, b := range letters {
		c.Addresses = append(c.Addresses, address(w, "s3://"+string(b)))
	}
	return c
}

type option func(*bucket.Config)

func after(s *bucket.Set) option { return func(c *bucket.Config) { c.Known = s.Known() } }

func (w *world) replacing(letter string) option {
	return func(c *bucket.Config) { c.Replace = address(w, "s3://"+letter) }
}

func (w *world) try(letters string, options ...option) (*bucket.Set, error) {
	c := w.config(letters)
	for _, o := range options {
		o(&c)
	}
	s, err := bucket.Open(w.Context(), c)
	if err == nil {
		w.Cleanup(s.Close)
	}
	return s, err
}

func (w *world) open(letters string, options ...option) *bucket.Set {
	w.Helper()
	s, err := w.try(letters, options...)
	must(w, err)
	return s
}

func (w *world) lives(s *bucket.Set) (lives []bucket.Incarnation) {
	for _, m := range s.Members() {
		i, _ := m.Incarnation(w.Context())
		lives = append(lives, i)
	}
	return lives
}

func (w *world) wantSame(a, b *bucket.Set) {
	w.Helper()
	if a.ID() != b.ID() || !slices.Equal(a.Founders(), b.Founders()) || !slices.Equal(w.lives(b), a.Founders()) {
		w.Fatalf("%x founded by %v, and %x by %v, now %v", a.ID(), a.Founders(), b.ID(), b.Founders(), w.lives(b))
	}
}

var down, hung = buckettest.Faults{Down: true}, buckettest.Faults{LoseRequests: 1, Timeout: 20 * time.Second}

func TestASetIsTheSameInAnyOrder(t *testing.T) {
	for first, second := range map[string]string{"a": "a", "bca": "cab", "edcba": "acebd"} {
		simulate(t, func(w *world) {
			one, two := w.open(first), w.open(second)
			w.wantSame(one, two)
			for place, m := range one.Members() {
				_, err := m.Put(w.Context(), "x", fmt.Append(nil, "legible", place), bucket.IfAbsent)
				must(w, err)
				o, err := two.Members()[place].Get(w.Context(), "x", bucket.Whole)
				if err != nil || string(o.Data) != fmt.Sprint("legible", place) {
					w.Fatalf("place %d has %q, %v", place, o.Data, err)
				}
			}
			for _, b := range []byte(first) {
				contents := w.buckets[b].Contents()
				for name, data := range contents {
					if len(contents) != 2 || bytes.Contains(data, []byte("legible")) || bytes.Contains(data, []byte("s3://")) {
						w.Fatalf("%s, one of %d objects, is %q", name, len(contents), data)
					}
				}
			}
		})
	}
}

func TestMachinesThatFoundAtOnceAgree(t *testing.T) {
	for seed := range uint64(20) {
		bubble.Test(t, func(t *testing.T) {
			w := newWorld(t, seed)
			for _, l := range w.links {
				l.SetFaults(buckettest.Faults{Jitter: time.Duration(seed) * 20 * time.Millisecond, Double: 0.2, Linger: time.Second})
			}
			orders := []string{"abc", "cba", "bac"}
			sets, errs := make([]*bucket.Set, 3), make([]error, 3)
			var wg sync.WaitGroup
			for i := range sets {
				wg.Go(func() { sets[i], errs[i] = w.try(orders[i]) })
			}
			wg.Wait()
			must(t, errors.Join(errs...))
			w.wantSame(sets[0], sets[1])
			w.wantSame(sets[0], sets[2])
		})
	}
}

// atMarker runs a function before a machine's nth write of a marker.
func atMarker(n int64, do func() error) option {
	var writes atomic.Int64
	return func(c *bucket.Config) {
		dial := c.Dial
		c.Dial = func(a bucket.Address) (bucket.Store, error) {
			s, err := dial(a)
			return hooked{s, func(write bool, name string) error {
				if write && name == "FLUIDFS" && writes.Add(1) >= n {
					return do()
				}
				return nil
			}}, err
		}
	}
}

func TestAnotherMachineFinishesAFounding(t *testing.T) {
	for n := range int64(6) {
		simulate(t, func(w *world) {
			_, err := w.try("abc", atMarker(n+1, func() error { return bucket.ErrUnavailable }))
			if n < 5 { // from then on a majority has the founders
				wantKind(w, err, bucket.ErrUnavailable)
			}
			w.wantSame(w.open("cab"), w.open("abc"))
		})
	}
}

func TestAFounderThatWasHeldUpCannotReviveAnEmptiedBucket(t *testing.T) {
	simulate(t, func(w *world) {
		var quick *bucket.Set
		slow := w.open("abc", atMarker(3, sync.OnceValue(func() error {
			quick = w.open("abc")
			w.buckets['c'].Empty()
			return nil
		})))
		if !slices.Equal(slow.Founders(), quick.Founders()) {
			w.Fatal("the founders differ")
		}
		if life := w.lives(slow)[2]; life <= slow.Founders()[2] {
			w.Fatalf("the bucket is left in life %d, which the log would never take for %d", life, slow.Founders()[2])
		}
	})
}

func TestAMistakeGetsAClearErrorAndWritesNothing(t *testing.T) {
	refuse := func(w *world, letters string) {
		for _, b := range []byte(letters) {
			w.stores[b] = hooked{before: func(bool, string) error { return fmt.Errorf("%w the credentials", bucket.ErrRefused) }}
		}
	}
	// There is a directory in a, b and c. The rest are empty.
	for name, c := range map[string]struct {
		letters, want string
		known         bool
		change        func(*world, *bucket.Config)
	}{
		"two buckets":        {"de", "one bucket, three or five", false, nil},
		"one twice":          {"dde", "given twice", false, nil},
		"a stranger":         {"abd", "s3://d is not one of the directory's buckets. Give s3://a, s3://b, s3://c", false, nil},
		"a stranger, known":  {"abd", "different set", true, nil},
		"all strangers":      {"def", "different set", true, nil},
		"too few":            {"a", "has 3 buckets, not 1", false, nil},
		"too many":           {"abcde", "has 3 buckets, not 5", false, nil},
		"a wrong key":        {"abc", "key or passphrase is wrong", false, func(_ *world, c *bucket.Config) { c.Secret = []byte("another") }},
		"no key":             {"def", "give a key", false, func(_ *world, c *bucket.Config) { c.Secret = nil }},
		"another code":       {"abc", "made with the code 1+2", false, func(_ *world, c *bucket.Config) { c.Layout = bucket.Layout{Data: 2, Parity: 1} }},
		"a frail code":       {"def", "does not suit", false, func(_ *world, c *bucket.Config) { c.Layout = bucket.Layout{Data: 3} }},
		"credentials, new":   {"def", "s3://f: the store refuses the credentials", false, func(w *world, _ *bucket.Config) { refuse(w, "f") }},
		"credentials, first": {"abc", "refuses the credentials", false, func(w *world, _ *bucket.Config) { refuse(w, "c") }},
		"credentials, known": {"abc", "refuses the credentials", true, func(w *world, _ *bucket.Config) { refuse(w, "bc") }},
		"no right to list": {"abc", "refuses", false, func(w *world, _ *bucket.Config) {
			w.stores['b'] = hooked{w.links['b'], func(_ bool, name string) error {
				return map[bool]error{true: bucket.ErrRefused}[name != "FLUIDFS"]
			}}
		}},
		"missing, new":       {"def", "s3://e: the bucket does not exist", false, func(w *world, _ *bucket.Config) { w.buckets['e'].Destroy() }},
		"missing stranger":   {"abd", "does not exist", false, func(w *world, _ *bucket.Config) { w.buckets['d'].Destroy() }},
		"down, new":          {"def", "needs every bucket", false, func(w *world, _ *bucket.Config) { w.links['e'].SetFaults(down) }},
		"two down, first":    {"abc", "needs 2 of", false, func(w *world, _ *bucket.Config) { w.links['a'].SetFaults(down); w.links['b'].SetFaults(hung) }},
		"two lost":           {"abc", "needs 2 of", true, func(w *world, _ *bucket.Config) { w.buckets['a'].Empty(); w.buckets['b'].Destroy() }},
		"two directories":    {"abd", "different directories", false, func(w *world, _ *bucket.Config) { w.open("def") }},
		"another directory":  {"def", "holds another directory", true, func(w *world, _ *bucket.Config) { w.open("def") }},
		"two spellings":      {"abd", "are one bucket", false, func(w *world, _ *bucket.Config) { w.stores['d'] = w.stores['a'] }},
		"nothing to replace": {"def", "hold no directory", false, func(w *world, c *bucket.Config) { w.replacing("d")(c) }},
		"two to replace":     {"ade", "different set", false, func(w *world, c *bucket.Config) { w.replacing("d")(c) }},
		"replaced":           {"abc", "s3://c has been replaced. Give s3://a, s3://b, s3://d", true, func(w *world, _ *bucket.Config) { w.open("abd", w.replacing("d")) }},
		"a newer format": {"abc", "upgrade FluidFS", true, func(w *world, _ *bucket.Config) {
			_, err := w.buckets['b'].Put(w.Context(), "FLUIDFS", bucket.NewerMarker(), bucket.Always)
			must(w, err)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				founded := w.open("abc")
				_, err := w.try(c.letters, func(config *bucket.Config) {
					if c.known {
						config.Known = founded.Known()
					}
					if c.change != nil {
						c.change(w, config)
					}
					w.writes.Store(0)
				})
				if wantText(w, err, c.want); w.writes.Load() > 0 {
					w.Fatalf("%d writes", w.writes.Load())
				}
			})
		})
	}
}

func TestAnEmptyBucketUnderTwoSpellingsIsLeftEmpty(t *testing.T) {
	simulate(t, func(w *world) {
		w.stores['c'] = w.stores['a']
		_, err := w.try("abc")
		wantText(w, err, "s3://a and s3://c are one bucket")
		if n := len(w.buckets['a'].Contents()) + len(w.buckets['b'].Contents()); n > 0 {
			w.Fatalf("%d objects are left", n)
		}
	})
}
