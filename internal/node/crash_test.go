package node_test

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/crypt"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/node"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

// tree is the files of the top directory, each with the hash of its content.
type tree map[string]chunk.Hash

// history is every state that a workload's tree goes through, one per op.
type history struct {
	mu     sync.Mutex
	states []tree
	synced int // this state, or a later one, survives a power loss
	closed int // and this one the death of the process
}

// survivor is a disk after a fault, and the states that it may be found in.
type survivor struct {
	fault    string
	disk     *disktest.Mem
	from, to int
}

// TestCrashAtEverySync runs a whole node through its founding and a workload.
// Just before each sync of any file or directory it takes the disk as each kind
// of fault would leave it. Every one of those must start, hold the result of a
// prefix of the ops that has all that was promised, and take new work.
func TestCrashAtEverySync(t *testing.T) {
	t.Run("plain", func(t *testing.T) { crashAtEverySync(t, 48, 1, func(d disk.FS) disk.FS { return d }) })
	t.Run("encrypted", func(t *testing.T) {
		crashAtEverySync(t, 12, 2, func(d disk.FS) disk.FS { return crypt.New(d, crypt.Key{1}) })
	})
}

// With a stride of 2, each sync gets one or two of the three faults.
func crashAtEverySync(t *testing.T, ops, stride int, through func(disk.FS) disk.FS) {
	var survivors []survivor
	h, mem, rng := &history{states: []tree{{}}}, disktest.New(), rand.New(rand.NewPCG(1, 2))
	mem.OnSync(func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		last := len(h.states) - 1
		survivors = append(survivors,
			survivor{"only synced writes", mem.Crash(nil), h.synced, last},
			survivor{"some unsynced writes", mem.Crash(rng), h.synced, last},
			survivor{"kill -9", mem.Clone(), h.closed, last})
	})
	n := openOn(t, through(noBallast{mem}))
	h.work(t, n.Volume(), ops)
	noError(t, n.Close(t.Context()))
	mem.OnSync(nil)

	t.Logf("%d sync points, %d states", len(survivors)/3, len(h.states))
	for i := 0; i < len(survivors); i += stride {
		s := survivors[i]
		t.Run(fmt.Sprintf("sync %d, %s", i/3, s.fault), func(t *testing.T) {
			t.Parallel() // closing a database waits a while
			n := openOn(t, through(noBallast{s.disk}))
			got := readTree(t, n.Volume())
			if !slices.ContainsFunc(h.states[s.from:s.to+1], func(want tree) bool { return maps.Equal(got, want) }) {
				t.Errorf("the tree is not one of states %d to %d: %v", s.from, s.to, slices.Sorted(maps.Keys(got)))
			}
			file, _, err := n.Volume().CreateOpen(t.Context(), meta.Create{Dir: meta.Root, Name: "new"}, volume.Access{Write: true})
			noError(t, err)
			noError(t, file.Append(t.Context(), []byte("new")))
			noError(t, file.Sync(t.Context()))
			if got["new"] = chunk.Sum([]byte("new")); !maps.Equal(readTree(t, n.Volume()), got) {
				t.Error("new work disturbed what was recovered")
			}
			noError(t, n.Close(t.Context()))
		})
	}
}

func (h *history) work(t *testing.T, v *volume.Volume, ops int) {
	ctx, rng, files := t.Context(), rand.NewChaCha8([32]byte{3}), map[string][]byte{}
	random := rand.New(rng)
	// step runs one op, which is to leave the files as they are now.
	step := func(op func() error) {
		state := tree{}
		for name, data := range files {
			state[name] = chunk.Sum(data)
		}
		h.note(func() { h.states = append(h.states, state) })
		noError(t, op())
		h.note(func() { h.closed = len(h.states) - 1 })
	}
	for i := range ops {
		name, other := fmt.Sprint("f", random.IntN(5)), fmt.Sprint("f", random.IntN(5))
		old, exists := files[name]
		switch kind := random.IntN(8); {
		case !exists:
			files[name] = nil
			step(func() error {
				_, err := v.Create(ctx, meta.Create{Dir: meta.Root, Name: name, Mode: meta.TypeRegular})
				return err
			})
		case kind == 0:
			delete(files, name)
			step(func() error { return v.Remove(ctx, meta.Remove{Dir: meta.Root, Name: name}) })
		case kind == 1:
			delete(files, name)
			files[other] = old
			step(func() error {
				return v.Rename(ctx, meta.Rename{FromDir: meta.Root, FromName: name, ToDir: meta.Root, ToName: other})
			})
		default:
			data, at := make([]byte, []int{10, 5000, 70_000, 600_000}[random.IntN(4)]), random.IntN(len(old)+1)
			_, _ = rng.Read(data)
			files[name] = slices.Concat(old[:at], data, old[min(len(old), at+len(data)):])
			step(func() error { return writeAt(ctx, v, name, data, int64(at)) })
		}
		if i%4 == 3 {
			noError(t, v.Sync(ctx))
			h.note(func() { h.synced = h.closed })
		}
	}
}

func (h *history) note(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change()
}

func writeAt(ctx context.Context, v *volume.Volume, name string, data []byte, at int64) error {
	inode, err := v.Lookup(ctx, meta.Root, name)
	if err != nil {
		return err
	}
	file, err := v.Open(ctx, inode.Ino, volume.Access{Write: true})
	if err != nil {
		return err
	}
	if err := file.WriteAt(ctx, data, at); err != nil {
		return err
	}
	return file.Release(ctx)
}

func readTree(t *testing.T, v *volume.Volume) tree {
	t.Helper()
	ctx, got := t.Context(), tree{}
	entries, err := v.List(meta.Root).After(ctx, 0, 100, false)
	noError(t, err)
	for _, e := range entries[2:] {
		inode, err := v.Stat(ctx, e.Ino)
		noError(t, err)
		file, err := v.Open(ctx, e.Ino, volume.Access{})
		noError(t, err)
		data := make([]byte, inode.Size)
		_, err = file.ReadAt(ctx, data, 0)
		noError(t, err)
		noError(t, file.Release(ctx))
		got[e.Name] = chunk.Sum(data)
	}
	return got
}

func openOn(t *testing.T, d disk.FS) *node.ClusterNode {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	noError(t, err)
	n, err := node.Open(t.Context(), node.Config{Settings: node.Settings{Name: "n"}, Disk: d, Listener: listener}.Small())
	noError(t, err)
	return n
}

// noBallast spares each of the many disks the file that only takes up room.
type noBallast struct{ *disktest.Mem }

func (m noBallast) Create(name string) (disk.File, error) {
	if name == "ballast" {
		return nil, syscall.ENOSPC
	}
	return m.Mem.Create(name)
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
