package kv

import (
	"fmt"
	"maps"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

func numbered(n int) []byte { return fmt.Appendf(nil, "k%06d", n) }

func openFiltered(t rapid.TB, filterBytes int) *DB {
	db, err := Open(disktest.New(), "db", Options{WriteBufferBytes: 64 << 10, FilterBytes: filterBytes})
	if err != nil {
		t.Fatal(err)
	}
	return db
}

func changeRange(t rapid.TB, db *DB, from, to int, deleted bool, others ...Writer) {
	b := NewBatch()
	defer b.Recycle()
	for _, w := range append(others, b) {
		for n := from; n < to; n++ {
			if deleted {
				w.Delete(numbered(n))
			} else {
				w.Put(numbered(n), nil)
			}
		}
	}
	if err := db.Write(b); err != nil {
		t.Error(err)
	}
}

// The filter is so small that it is taken in several steps, fills up, and is given up.
func TestTheCensusHidesNoKeyFromAnySnapshot(t *testing.T) {
	const keys = 96
	rapid.Check(t, func(t *rapid.T) {
		db := openFiltered(t, 32)
		defer db.Close()
		readers, models := []Reader{db}, []model{{}}
		for range 40 {
			from := rapid.IntRange(0, keys).Draw(t, "from")
			changeRange(t, db, from, from+rapid.IntRange(0, 24).Draw(t, "count"), rapid.Bool().Draw(t, "deleted"), models[0])
			if kind := rapid.IntRange(0, 9).Draw(t, "snapshot"); kind < 2 {
				s, err := [...]func() (Snapshot, error){db.Snapshot, func() (Snapshot, error) { return db.SnapshotOf(nil) }}[kind]()
				if err != nil {
					t.Fatal(err)
				}
				defer s.Release()
				readers, models = append(readers, s), append(models, maps.Clone(models[0]))
			}
			i := rapid.IntRange(0, len(readers)-1).Draw(t, "reader")
			for n := range keys {
				_, want := models[i][string(numbered(n))]
				if _, found, err := readers[i].Get(numbered(n)); found != want || err != nil {
					t.Fatalf("reader %d finds key %d: %v, %v", i, n, found, err)
				}
			}
		}
	})
}

func TestTheCensusSparesMostMissesWhileKeysComeAndGo(t *testing.T) {
	const writers, rounds, each = 4, 150, keysPerMiss - 3 // so that no writer keeps ahead of the census
	db := openFiltered(t, 1<<10)
	defer db.Close()
	var all sync.WaitGroup
	for w := range writers {
		all.Go(func() {
			for from := w * rounds * each; from < (w+1)*rounds*each; from += each {
				changeRange(t, db, from, from+each, false)
				for n := from; n < from+2*each; n++ {
					if _, found, err := db.Get(numbered(n)); n < from+each && !found || err != nil {
						t.Errorf("key %d is not found: %v", n, err)
					}
				}
				changeRange(t, db, from, from+each, true)
			}
		})
	}
	all.Wait()

	const probes = 1000
	var missed int64
	for n := range probes {
		if _, found, err := db.Get(numbered(-n - 1)); found || err != nil {
			t.Fatal(found, err)
		}
		missed += db.census.misses.Load()
		changeRange(t, db, 0, 1, false)
	}
	if missed > probes/3 {
		t.Errorf("%d of %d reads of absent keys went to the database", missed, probes)
	}
}
