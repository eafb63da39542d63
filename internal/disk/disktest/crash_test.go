package disktest

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, m *Mem) []byte {
	t.Helper()
	data, err := disk.ReadFile(m, "file")
	must(t, err)
	return data
}

var synced, unsynced = bytes.Repeat([]byte{1}, 5000), bytes.Repeat([]byte{2}, 20_000)

// halfSynced returns a disk with a file that has an unsynced tail, and another
// whose name is unsynced.
func halfSynced(t *testing.T) (*Mem, disk.File) {
	m := New()
	must(t, disk.WriteFile(m, "file", synced))
	f, err := m.Open("file")
	must(t, err)
	_, err = f.WriteAt(unsynced, int64(len(synced)))
	must(t, err)
	other, err := m.Create("other")
	must(t, errors.Join(err, other.Sync()))
	return m, f
}

func TestCrashKeepsWhatWasSyncedAndAnyOfTheRest(t *testing.T) {
	m, _ := halfSynced(t)
	seen := map[string]bool{}
	for seed := range uint64(200) {
		crashed := m.Crash(rand.New(rand.NewPCG(seed, 0)))
		data := read(t, crashed)
		if !bytes.Equal(data, read(t, m.Crash(rand.New(rand.NewPCG(seed, 0))))) {
			t.Fatal("one seed gave two outcomes")
		}
		tail, ok := bytes.CutPrefix(data, synced)
		if !ok {
			t.Fatal("synced bytes were lost")
		}
		_, err := crashed.Open("other")
		gap := bytes.Index(data, []byte{0, 2}) + 1
		for outcome, happened := range map[string]bool{
			"all":              bytes.Equal(tail, unsynced),
			"none":             len(tail) == 0,
			"short":            len(tail) > 0 && len(tail) < len(unsynced),
			"pages reordered":  gap > 0 && gap%pageBytes == 0,
			"a page torn":      gap%pageBytes != 0,
			"the name is lost": err != nil,
			"the name is kept": err == nil,
		} {
			seen[outcome] = seen[outcome] || happened
		}
	}
	for outcome, happened := range seen {
		if !happened {
			t.Errorf("never seen: %s", outcome)
		}
	}
}

func TestCloneKeepsEverythingButSyncsNothing(t *testing.T) {
	m, f := halfSynced(t)
	clone := m.Clone()
	must(t, errors.Join(f.Truncate(0), f.Sync(), m.SyncDir(".")))
	if len(read(t, clone)) != len(synced)+len(unsynced) || len(read(t, m.Crash(nil))) != 0 {
		t.Fatal("the clone and the original are not apart")
	}
	crashed := clone.Crash(nil)
	if _, err := crashed.Open("other"); !errors.Is(err, fs.ErrNotExist) || !bytes.Equal(read(t, crashed), synced) {
		t.Fatal("cloning made something durable")
	}
}

func TestFailedSyncIsNotMadeGoodByAnother(t *testing.T) {
	m, f := halfSynced(t)
	m.FailAfter(0, syscall.EIO)
	if err := f.Sync(); !errors.Is(err, syscall.EIO) || m.FailurePending() {
		t.Fatalf("got error %v, want EIO", err)
	}
	must(t, f.Sync())
	if !bytes.HasSuffix(read(t, m), unsynced) || bytes.Contains(read(t, m.Crash(nil)), unsynced[:1]) {
		t.Fatal("the bytes should be readable, and not durable")
	}
}

func TestAFilesFateDoesNotDependOnOthers(t *testing.T) {
	for seed := range uint64(20) {
		var sizes [2]int64
		for i, names := range [][]string{{"z"}, {"a", "z"}} {
			m := New()
			for _, name := range names {
				m.names[name] = newInode(content{})
				m.names[name].live.resize(10 * pageBytes)
			}
			m.syncedNames = maps.Clone(m.names)
			sizes[i] = m.Crash(rand.New(rand.NewPCG(seed, 0))).names["z"].live.size
		}
		if sizes[0] != sizes[1] {
			t.Errorf("with seed %d it has %d bytes alone, and %d beside another", seed, sizes[0], sizes[1])
		}
	}
}
