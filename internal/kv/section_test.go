package kv

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"

	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

func put(db *DB, key string, value []byte) error {
	var b Batch
	b.Put([]byte(key), value)
	return db.Write(&b)
}

func TestAnIdleSectionKeepsNoSpace(t *testing.T) {
	db, err := Open(disktest.New(), "db", small)
	must(t, err)
	defer db.Close()
	must(t, put(db, "idle/key", []byte("value")))
	idle, err := db.SnapshotOf([]byte("idle/"))
	must(t, err)
	defer idle.Release()

	const writes = 200
	value, random := make([]byte, 4<<10), rand.NewChaCha8([32]byte{})
	for range writes {
		_, _ = random.Read(value)
		must(t, put(db, "busy", value))
	}
	must(t, db.level.CompactRange(util.Range{}))
	sizes, err := db.level.SizeOf([]util.Range{{Start: []byte("a"), Limit: []byte("z")}})
	must(t, err)
	if sizes.Sum() > writes*int64(len(value))/10 {
		t.Fatalf("%d bytes are left of one value of %d", sizes.Sum(), len(value))
	}
	if got, _, err := idle.Get([]byte("key")); string(got) != "value" || err != nil {
		t.Fatalf("got %q, %v", got, err)
	}
}

func TestASectionNeverChanges(t *testing.T) {
	db, err := Open(disktest.New(), "db", small)
	must(t, err)
	defer db.Close()
	db.sections.renewalBytes = 1
	var running sync.WaitGroup
	defer running.Wait()
	for i := range 3 {
		prefix := fmt.Sprint("section", i)
		running.Go(func() {
			for n := range 300 {
				if err := put(db, prefix+"key", []byte(strconv.Itoa(n))); err != nil {
					t.Error(err)
				}
			}
		})
		running.Go(func() {
			for range 300 {
				if err := readTwice(db, prefix); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
}

// readTwice reads a section before a renewal and after it.
func readTwice(db *DB, prefix string) error {
	s, err := db.SnapshotOf([]byte(prefix))
	if err != nil {
		return err
	}
	defer s.Release()
	before, _, err := s.Get([]byte("key"))
	if err == nil {
		err = put(db, "elsewhere", nil)
	}
	var after string
	if err == nil {
		err = s.Scan(nil, nil, func(_, value []byte) bool {
			after = string(value)
			return true
		})
	}
	if err == nil && after != string(before) {
		err = fmt.Errorf("%s had %q, and then %q", prefix, before, after)
	}
	return err
}
