package kv

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

// With this buffer a few batches fill a journal, and a few dozen cause compaction.
var small = Options{WriteBufferBytes: 24 << 10}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Batch n sets "count" to n, and overwrites some keys of a ring.
const ringKeys, keysPerBatch = 40, 3

func ringKey(n, i int) string { return fmt.Sprintf("key%02d", (n*keysPerBatch+i)%ringKeys) }

func ringValue(n int) string {
	if n%29 == 0 {
		return strings.Repeat(fmt.Sprintf("%8d", n), 1500) // more than a buffer, and a journal block
	}
	return strings.Repeat(fmt.Sprintf("%8d", n), n%5*60)
}

func writeBatch(db *DB, n int) error {
	var b Batch
	for i := range keysPerBatch {
		b.Put([]byte(ringKey(n, i)), []byte(ringValue(n)))
	}
	b.Put([]byte("count"), []byte(strconv.Itoa(n)))
	return db.Write(&b)
}

// wantPrefix checks that db holds just the first batches, atLeast of them or
// more, and returns how many.
func wantPrefix(t *testing.T, db *DB, atLeast int) int {
	t.Helper()
	got := map[string]string{}
	must(t, db.Scan(nil, nil, func(key, value []byte) bool {
		got[string(key)] = string(value)
		return true
	}))
	count, _ := strconv.Atoi(got["count"])
	delete(got, "count")
	last := map[string]int{}
	for n := 1; n <= count; n++ {
		for i := range keysPerBatch {
			last[ringKey(n, i)] = n
		}
	}
	for key, n := range last {
		if got[key] != ringValue(n) {
			t.Fatalf("after %d batches, %s is not from batch %d: %.8q", count, key, n, got[key])
		}
	}
	if count < atLeast || len(got) != len(last) {
		t.Fatalf("found %d batches and %d keys, want %d or more and %d", count, len(got), atLeast, len(last))
	}
	return count
}

func wantPrefixOnDisk(t *testing.T, fs disk.FS, atLeast int) {
	t.Helper()
	db, err := Open(fs, "db", small)
	must(t, err)
	wantPrefix(t, db, atLeast)
	must(t, db.Close())
}

func TestPowerLossAtEverySync(t *testing.T) {
	type crash struct {
		disk   *disktest.Mem
		synced int
	}
	var (
		mu      sync.Mutex // compactions sync too
		crashes []crash
		synced  atomic.Int64
	)
	mem, rng, written := disktest.New(), rand.New(rand.NewPCG(1, 1)), 0
	compacted := false
	for range 3 { // processes, each killed, so that recovery loses power too
		here := mem
		here.OnSync(func() {
			mu.Lock()
			defer mu.Unlock()
			n := int(synced.Load())
			crashes = append(crashes, crash{here.Crash(nil), n}, crash{here.Crash(rng), n}, crash{here.Crash(rng), n})
		})
		db, err := Open(here, "db", small)
		must(t, err)
		wantPrefix(t, db, written)
		for range 60 {
			written++
			must(t, writeBatch(db, written))
			if written%13 == 0 {
				must(t, db.Sync())
				synced.Store(int64(written))
			}
		}
		tables, err := db.level.GetProperty("leveldb.num-files-at-level1")
		must(t, err)
		compacted = compacted || tables != "0"
		here.OnSync(nil)
		mem = here.Clone()
		must(t, db.Close())
	}
	if !compacted {
		t.Error("the workload caused no compaction")
	}
	for _, c := range crashes {
		wantPrefixOnDisk(t, c.disk, c.synced)
	}
}

func TestErrorAtEveryCall(t *testing.T) {
	for n, done := 0, false; !done; n++ {
		bubble.Test(t, func(t *testing.T) {
			// Compactions finish, after any back-off, and a closed database's goroutines end.
			settle := func() { time.Sleep(time.Minute) }
			defer settle()
			mem, written, synced := disktest.New(), 0, 0
			// No batch here fills a buffer alone. Its Write would wait for a compaction,
			// and goleveldb ends a failed wait in a way that trips the race detector.
			run := func() error {
				db, err := Open(mem, "db", Options{WriteBufferBytes: 12 << 10})
				if err != nil {
					return err
				}
				for i := 0; err == nil && i < 14; i++ {
					written++
					if err = writeBatch(db, written); err == nil && i%5 == 0 {
						if err = db.Sync(); err == nil {
							synced = written
						}
					}
					settle()
				}
				if err != nil && db.Sync() == nil {
					synced = wantPrefix(t, db, synced) // the claim must be true
				}
				return errors.Join(err, db.Close())
			}
			mem.FailAfter(n, syscall.EIO)
			err := run()
			if err == nil {
				err = run()
			}
			if done = mem.FailurePending(); err != nil && !strings.Contains(err.Error(), syscall.EIO.Error()) {
				t.Errorf("call %d: the failure was reported as %v", n, err)
			}
			mem.FailAfter(0, nil)
			wantPrefixOnDisk(t, mem.Crash(nil), synced)
			wantPrefixOnDisk(t, mem, synced)
		})
	}
}

func TestRotInALogIsNeverTakenForATornWrite(t *testing.T) {
	mem := disktest.New()
	db, err := Open(mem, "db", small)
	must(t, err)
	const batches = 4
	for n := 1; n <= batches; n++ {
		must(t, writeBatch(db, n))
	}
	must(t, db.Close())
	names, err := mem.List("db")
	must(t, err)
	for _, name := range names {
		data, err := disk.ReadFile(mem, "db/"+name)
		must(t, err)
		for i := 0; i < len(data); i += 1 + i/20 {
			rotten := mem.Clone()
			data[i] ^= 4
			must(t, disk.WriteFile(rotten, "db/"+name, data))
			data[i] ^= 4
			if db, err := Open(rotten, "db", small); err == nil {
				wantPrefix(t, db, batches)
				must(t, db.Close())
			}
		}
	}
}

func TestRotInATableIsAnError(t *testing.T) {
	mem := disktest.New()
	db, err := Open(mem, "db", small)
	must(t, err)
	must(t, errors.Join(writeBatch(db, 1), db.Close()))
	wantPrefixOnDisk(t, mem, 1) // which turns the journal into a table
	names, err := mem.List("db")
	must(t, err)
	for _, name := range names {
		if strings.HasSuffix(name, ".ldb") {
			data, err := disk.ReadFile(mem, "db/"+name)
			must(t, err)
			data[20] ^= 1
			must(t, disk.WriteFile(mem, "db/"+name, data))
		}
	}
	db, err = Open(mem, "db", small)
	must(t, err)
	defer func() { must(t, db.Close()) }()
	if _, _, err := db.Get([]byte("count")); err == nil {
		t.Error("Get read a damaged table")
	}
	if db.Scan(nil, nil, func(_, _ []byte) bool { return true }) == nil {
		t.Error("Scan read a damaged table")
	}
}

func TestUnknownDatabasesAreRefusedUntouched(t *testing.T) {
	for remedy, harm := range map[string]func(disk.FS) error{
		"upgrade FluidFS": func(fs disk.FS) error { return disk.WriteFile(fs, "db/CURRENT", []byte("fluidfs-kv 2\nanything")) },
		"restore":         func(fs disk.FS) error { return fs.Remove("db/CURRENT") },
	} {
		mem := disktest.New()
		wantPrefixOnDisk(t, mem, 0)
		must(t, harm(mem))
		before, _ := mem.List("db")
		_, err := Open(mem, "db", small)
		if after, _ := mem.List("db"); err == nil || !strings.Contains(err.Error(), remedy) || fmt.Sprint(before) != fmt.Sprint(after) {
			t.Errorf("got error %v, want advice to %s; files %q became %q", err, remedy, before, after)
		}
	}
}

func TestFullDiskOnAReserve(t *testing.T) {
	mem := disktest.New()
	reserve, err := disk.NewReserve(mem, nil)
	must(t, err)
	must(t, reserve.Close()) // so that a wait for space fails the test
	for n := 0; n < 100; {
		space, err := mem.Space()
		must(t, err)
		mem.SetCapacity(space.TotalBytes - space.FreeBytes)
		db, err := Open(reserve, "db", small)
		must(t, err)
		for range 50 {
			n++
			must(t, writeBatch(db, n))
		}
		must(t, db.Close())
	}
	wantPrefixOnDisk(t, reserve, 100)
	if mem.OpenFiles() != 0 {
		t.Errorf("%d files are left open", mem.OpenFiles())
	}
}

func TestSyncRacesWithWrites(t *testing.T) {
	mem := disktest.New()
	db, err := Open(mem, "db", small)
	must(t, err)
	const batches = 200
	var written atomic.Int64
	var writer sync.WaitGroup
	writer.Go(func() {
		for n := 1; n <= batches; n++ {
			if err := writeBatch(db, n); err != nil {
				t.Error(err)
			}
			written.Store(int64(n))
		}
	})
	for n := 0; n < batches; {
		n = int(written.Load())
		must(t, db.Sync())
		wantPrefixOnDisk(t, mem.Crash(nil), n)
	}
	writer.Wait()
	must(t, db.Close())
}
