package kv

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

// model is the plainest Store there is.
type model map[string]string

func (m model) Put(key, value []byte) { m[string(key)] = string(value) }
func (m model) Delete(key []byte)     { delete(m, string(key)) }

func (m model) Get(key []byte) ([]byte, bool, error) {
	value, found := m[string(key)]
	return []byte(value), found, nil
}

func (m model) Scan(prefix, from []byte, visit func(key, value []byte) bool) error {
	for _, key := range slices.Sorted(maps.Keys(m)) {
		if strings.HasPrefix(key, string(prefix)) && key >= string(from) && !visit([]byte(key), []byte(m[key])) {
			break
		}
	}
	return nil
}

// keys draws from few enough strings that they meet, with the extreme bytes.
func keys(minBytes int) *rapid.Generator[[]byte] {
	return rapid.SliceOfN(rapid.SampledFrom([]byte{0, 'a', 0xff}), minBytes, 3)
}

// changeAll makes one change to all of the writers.
func changeAll(t *rapid.T, writers ...Writer) {
	key, value, deleted := keys(1).Draw(t, "key"), keys(0).Draw(t, "value"), rapid.IntRange(0, 2).Draw(t, "kind") == 0
	for _, w := range writers {
		if deleted {
			w.Delete(key)
		} else {
			w.Put(key, value)
		}
	}
}

// wantSame compares a lookup, a scan that may stop early, and a whole scan.
func wantSame(t *rapid.T, got, want Reader) {
	key, prefix, from := keys(1).Draw(t, "get"), keys(0).Draw(t, "prefix"), keys(0).Draw(t, "from")
	limit := rapid.IntRange(1, 8).Draw(t, "limit")
	observe := func(r Reader) (seen []string) {
		value, found, err := r.Get(key)
		if found {
			seen = append(seen, "found", string(value))
		}
		scan := func(prefix, from []byte, limit int) {
			if err == nil {
				seen = append(seen, "scan")
				err = r.Scan(prefix, from, func(key, value []byte) bool {
					seen = append(seen, string(key), string(value))
					limit--
					return limit != 0
				})
			}
		}
		scan(prefix, from, limit)
		if scan(nil, nil, -1); err != nil {
			t.Fatal(err)
		}
		return seen
	}
	if got, want := observe(got), observe(want); !slices.Equal(got, want) {
		t.Fatalf("saw %q, want %q", got, want)
	}
}

func TestOverlayAgainstModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		base := model{}
		for range rapid.IntRange(0, 20).Draw(t, "base") {
			changeAll(t, base)
		}
		// states[i] is the contents after the changes stamped i.
		states, rebased := []model{base, maps.Clone(base)}, 0
		o := NewOverlay(base)
		o.Stamp(1)
		now := func() model { return states[len(states)-1] }
		stamp := func(*rapid.T) {
			o.Stamp(uint64(len(states)))
			states = append(states, maps.Clone(now()))
		}
		t.Repeat(map[string]func(*rapid.T){
			"put or delete": func(t *rapid.T) { changeAll(t, o, now()) },
			"change twice":  func(t *rapid.T) { changeAll(t, o, now()); changeAll(t, o, now()) },
			"stamp":         stamp,
			"rebase": func(t *rapid.T) {
				rebased = rapid.IntRange(rebased, len(states)-1).Draw(t, "through")
				o.Rebase(states[rebased], uint64(rebased))
				if rebased == len(states)-1 && o.changes.Len() > 0 {
					t.Fatal("changes that the base holds were kept")
				}
				stamp(t)
			},
			"copy": func(t *rapid.T) {
				copied := maps.Clone(states[rebased])
				o.CopyTo(copied)
				wantSame(t, copied, now())
			},
			"": func(t *rapid.T) { wantSame(t, o, now()) },
		})
	})
}

func TestPrefixedAgainstModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		whole, part, prefix := NewOverlay(nil), model{}, []byte{'b', 0xff}
		for _, neighbour := range []string{"a", "b", "b\xfe\xff", "c"} {
			whole.Put([]byte(neighbour), nil)
		}
		t.Repeat(map[string]func(*rapid.T){
			"change": func(t *rapid.T) { changeAll(t, PrefixedWriter(whole, prefix), part) },
			"":       func(t *rapid.T) { wantSame(t, Prefixed(whole, prefix), part) },
		})
	})
}

func TestDBAgainstModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		check := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		mem, want := disktest.New(), model{}
		db, err := Open(mem, "db", small)
		check(err)
		defer func() { check(db.Close()) }()
		write := func(t *rapid.T) {
			var b Batch
			for n := rapid.IntRange(0, 4).Draw(t, "changes"); b.Len() < n; {
				changeAll(t, &b, want)
			}
			check(db.Write(&b))
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": write,
			"write past a snapshot": func(t *rapid.T) {
				snapshot, err := db.Snapshot()
				check(err)
				defer snapshot.Release()
				before := maps.Clone(want)
				write(t)
				wantSame(t, snapshot, before)
			},
			"reopen": func(*rapid.T) {
				check(db.Close())
				mem = mem.Crash(nil)
				db, err = Open(mem, "db", small)
				check(err)
			},
			"": func(t *rapid.T) { wantSame(t, db, want) },
		})
	})
}
