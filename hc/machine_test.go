package hc

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/wait"
)

// ledger is a Machine that records which commands it has seen, and a hash of
// their order. It deletes keys too, so that a mix of two states would show.
type ledger struct {
	mu       sync.Mutex
	state    kv.Snapshot
	index    uint64
	restores int
	advanced wait.Signal
}

func seenKey(command []byte) []byte {
	sum := sha256.Sum256(command)
	return append([]byte("seen/"), sum[:8]...)
}

func (*ledger) Apply(tx kv.Store, index uint64, command []byte) error {
	old, _, err := tx.Get([]byte("order"))
	order := sha256.Sum256(fmt.Append(slices.Concat(old, command), index))
	tx.Put([]byte("order"), order[:])
	tx.Put(seenKey(command), []byte{1})
	tx.Put([]byte{'x', order[0] % 16}, order[:4])
	tx.Delete([]byte{'x', order[1] % 16})
	return err
}

func (l *ledger) Failover(tx kv.Store, index, generation, epoch uint64) error {
	return l.Apply(tx, index, fmt.Append(nil, "failover ", generation, epoch))
}

func (l *ledger) Advance(state kv.Snapshot, index uint64, restored bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.state != nil {
		l.state.Release()
	}
	if index < l.index && !restored {
		return fmt.Errorf("the state went back from %d to %d", l.index, index)
	}
	l.state, l.index = state, index
	if restored {
		l.restores++
	}
	l.advanced.Raise()
	return nil
}

func (l *ledger) get(t testing.TB, key []byte) []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	value, _, err := l.state.Get(key)
	check(t, err)
	return value
}

func (l *ledger) has(t testing.TB, command string) bool {
	return l.get(t, seenKey([]byte(command))) != nil
}

// digest returns a hash of the whole state, and its size.
func (l *ledger) digest(t testing.TB) (sum [32]byte, bytes int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	check(t, l.state.Scan(nil, nil, func(k, v []byte) bool {
		sum, bytes = sha256.Sum256(slices.Concat(sum[:], k, v)), bytes+len(k)+len(v)
		return true
	}))
	return sum, bytes
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var smallDB = kv.Options{WriteBufferBytes: 256 << 10}

func openDBs(t testing.TB, fs disk.FS) (log, state *kv.DB) {
	t.Helper()
	log, err := kv.Open(fs, "log", smallDB)
	check(t, err)
	state, err = kv.Open(fs, "state", smallDB)
	check(t, err)
	return log, state
}

func closeDBs(log, state *kv.DB) { _, _ = log.Close(), state.Close() }

func memoryDB(t testing.TB) *kv.DB {
	db, err := kv.Open(disktest.New(), "db", kv.Options{})
	check(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}
