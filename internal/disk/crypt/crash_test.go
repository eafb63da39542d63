package crypt

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

// watched calls a hook before each change that a file makes to the disk.
type watched struct {
	*disktest.Mem
	hook func()
}

func (w watched) Create(name string) (disk.File, error) { return w.watch(w.Mem.Create(name)) }
func (w watched) Open(name string) (disk.File, error)   { return w.watch(w.Mem.Open(name)) }

func (w watched) watch(f disk.File, err error) (disk.File, error) { return watchedFile{f, w.hook}, err }

type watchedFile struct {
	disk.File
	hook func()
}

func (f watchedFile) WriteAt(p []byte, off int64) (int, error) {
	f.hook()
	return f.File.WriteAt(p, off)
}
func (f watchedFile) Truncate(size int64) error { f.hook(); return f.File.Truncate(size) }
func (f watchedFile) Sync() error               { f.hook(); return f.File.Sync() }

// trial does random things to one file, and knows what a plain disk could have
// left of it.
type trial struct {
	t    *testing.T
	rng  *rand.Rand
	mem  *disktest.Mem
	file disk.File
	// versions are the synced content and each since. The last is the present one.
	versions [][]byte
}

func (r *trial) present() []byte { return r.versions[len(r.versions)-1] }

// check wants each byte to be one that the file had there since it was synced.
// Where it had none at some time, that is a zero.
func (r *trial) check(mem *disktest.Mem) []byte {
	got, err := disk.ReadFile(New(mem, testKey), "f")
	must(r.t, err)
	bySize := func(a, b []byte) int { return len(a) - len(b) }
	least, most := len(slices.MinFunc(r.versions, bySize)), len(slices.MaxFunc(r.versions, bySize))
	if len(got) < least || len(got) > most {
		r.t.Fatalf("the file has %d bytes, want %d to %d", len(got), least, most)
	}
	for at := 0; at < len(got); {
		longest := 0
		for _, v := range r.versions {
			longest = max(longest, matching(got[at:], v[min(at, len(v)):]))
		}
		if longest == 0 {
			r.t.Fatalf("byte %d of %d is %d, which was never there", at, len(got), got[at])
		}
		at += longest
	}
	return got
}

// matching returns how much of got is want, or the zeros after it.
func matching(got, want []byte) (n int) {
	for step := 256; step > 0; step /= 16 {
		for n+step <= min(len(got), len(want)) && bytes.Equal(got[n:n+step], want[n:n+step]) {
			n += step
		}
	}
	for n >= len(want) && n < len(got) && got[n] == 0 {
		n++
	}
	return n
}

func (r *trial) open() {
	var err error
	r.file, err = New(watched{r.mem, func() { r.check(r.mem.Crash(r.rng)) }}, testKey).Open("f")
	must(r.t, err)
}

func resized(data []byte, size int) []byte {
	return append(slices.Clone(data), make([]byte, max(0, size-len(data)))...)[:size]
}

// amount favours the edges of blocks.
func (r *trial) amount(from int) int {
	return []int{1 + r.rng.IntN(300), 1 + r.rng.IntN(2*blockBytes), blockBytes - from%blockBytes}[r.rng.IntN(3)]
}

func (r *trial) write(p []byte, off int) {
	next := resized(r.present(), max(len(r.present()), off+len(p)))
	copy(next[off:], p)
	r.versions = append(r.versions, next)
	_, err := r.file.WriteAt(p, int64(off))
	must(r.t, err)
}

func (r *trial) append() {
	end := len(bytes.TrimRight(r.present(), "\x00"))
	r.write(noise(r.rng, r.amount(end)), end)
}

func (r *trial) step() {
	size := len(r.present())
	switch r.rng.IntN(14) {
	default:
		r.append()
	case 0:
		r.write(make([]byte, r.amount(size)), size) // as disk.Padded does
	case 1:
		off := r.rng.IntN(size + blockBytes)
		r.write(noise(r.rng, r.amount(off)), off)
	case 2:
		size = r.rng.IntN(size + blockBytes)
		size -= r.rng.IntN(2) * (size % blockBytes)
		r.versions = append(r.versions, resized(r.present(), size))
		must(r.t, r.file.Truncate(int64(size)))
	case 3, 4, 5:
		must(r.t, r.file.Sync())
		r.versions = r.versions[len(r.versions)-1:]
	case 6: // writes overtake a sync
		must(r.t, r.file.Sync())
		r.append()
		synced := len(r.versions) - 1
		r.mem.OnSync(func() {
			r.mem.OnSync(nil)
			f := r.file.(*file)
			for _, off := range []int64{f.end, f.durable.guard * blockBytes} {
				// One that has to wait for the sync would wait for ever here.
				if p := noise(r.rng, r.amount(int(off))); f.mayTear(off/blockBytes, blocksIn(off+int64(len(p)))) {
					r.write(p, int(off))
				}
			}
		})
		must(r.t, r.file.Sync())
		r.versions = r.versions[synced:]
	case 7:
		r.mem = r.mem.Clone()
		r.open()
	case 8:
		r.mem = r.mem.Crash(r.rng)
		r.versions = append(r.versions, r.check(r.mem))
		r.open()
	}
}

// The power is cut before every call to the disk, those of recovery too.
func TestPowerCuts(t *testing.T) {
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			r := &trial{t: t, rng: rand.New(rand.NewPCG(seed, 1)), mem: disktest.New(), versions: [][]byte{nil}}
			_, err := New(r.mem, testKey).Create("f")
			must(t, errors.Join(err, r.mem.SyncDir(".")))
			r.open()
			for range 40 {
				r.step()
				wantFile(t, New(r.mem, testKey), "f", r.present())
			}
		})
	}
}

// A power loss keeps a checkpoint, and not the block that it has a copy of.
func TestALostWriteStaysLost(t *testing.T) {
	r := &trial{t: t, rng: rand.New(rand.NewPCG(1, 1)), mem: disktest.New(), versions: [][]byte{make([]byte, 3*blockBytes)}}
	must(t, disk.WriteFile(New(r.mem, testKey), "f", r.present()))
	r.open()
	raw := readFile(t, r.mem, "f")
	r.mem.OnSync(func() { copy(raw, readFile(t, r.mem, "f")[:offsetOf(0)]) })
	r.write(noise(r.rng, 100), 2*blockBytes)
	must(t, r.file.Sync())

	r.mem, r.versions = disktest.New(), r.versions[:1]
	must(t, disk.WriteFile(r.mem, "f", raw))
	r.open()
	must(t, r.file.Sync())
	wantFile(t, New(r.mem, testKey), "f", r.present())
	r.write([]byte("later"), 2*blockBytes+500)
	for range 100 {
		r.check(r.mem.Crash(r.rng))
	}
}

func TestAReplacedFileIsOldOrNew(t *testing.T) {
	rng, mem := rand.New(rand.NewPCG(1, 1)), disktest.New()
	old, next := noise(rng, 9000), noise(rng, 5000)
	must(t, errors.Join(disk.WriteFile(New(mem, testKey), "f", old), disk.WriteFile(New(mem, testKey), "f.tmp", old)))
	cut := func() {
		for range 10 {
			if got, err := disk.ReadFile(New(mem.Crash(rng), testKey), "f"); err != nil || !bytes.Equal(got, old) && !bytes.Equal(got, next) {
				t.Fatalf("the file has %d bytes: %v", len(got), err)
			}
		}
	}
	mem.OnSync(cut)
	must(t, disk.WriteFile(New(watched{mem, cut}, testKey), "f", next))
	wantFile(t, New(mem.Crash(nil), testKey), "f", next)
}

// A call that fails is made again, as a Reserve does, and nothing is the worse.
func TestAFailureAtEveryCall(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	data := noise(rng, 5*blockBytes)
	for calls, reached := 0, true; reached; calls++ {
		mem := disktest.New()
		d := New(mem, testKey)
		insist := func(call func() error) {
			t.Helper()
			if err := call(); errors.Is(err, syscall.ENOSPC) {
				must(t, call())
			} else {
				must(t, err)
			}
		}
		var f disk.File
		write := func(from, to int) {
			insist(func() error {
				_, err := f.WriteAt(data[from:to], int64(from))
				return err
			})
		}
		mem.FailAfter(calls, syscall.ENOSPC)
		insist(func() (err error) { f, err = d.Create("f"); return err })
		write(0, 100)
		write(100, 200)
		insist(f.Sync)
		write(200, 3*blockBytes+1)
		insist(f.Sync)
		insist(func() (err error) { f, err = d.Open("f"); return err })
		insist(func() error { return f.Truncate(blockBytes + 7) })
		write(blockBytes+7, len(data))
		insist(f.Sync)
		reached = !mem.FailurePending()
		mem.FailAfter(0, nil)
		must(t, mem.SyncDir("."))
		wantFile(t, New(mem.Crash(nil), testKey), "f", data)
	}
}

func TestAFullDisk(t *testing.T) {
	mem, data := disktest.New(), noise(rand.New(rand.NewPCG(1, 1)), 20*blockBytes)
	mem.SetCapacity(11 * pageBytes)
	d := New(mem, testKey)
	f, err := d.Create("f")
	must(t, err)
	n, err := f.WriteAt(data, 0)
	if n != 9*blockBytes || !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("wrote %d bytes: %v", n, err)
	}
	must(t, errors.Join(f.Sync(), f.Truncate(int64(n-blockBytes-1)), f.Sync()))
	wantFile(t, d, "f", data[:n-blockBytes-1])
	if _, err := d.Create("g"); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("made a file with no room for its checkpoints: %v", err)
	}
	if _, err := d.Open("g"); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a part of it is left: %v", err)
	}
}

// The block that was last is about to lose its copy, so a write to it must wait.
func TestOnlyAppendsOvertakeASync(t *testing.T) {
	mem, data := disktest.New(), noise(rand.New(rand.NewPCG(1, 1)), blockBytes+100)
	created, err := New(mem, testKey).Create("f")
	must(t, err)
	f := created.(*file)
	_, err = f.WriteAt(data, 0)
	must(t, err)
	var overtaking []bool
	mem.OnSync(func() { overtaking = []bool{f.mayTear(0, 1), f.mayTear(1, 5)} })
	must(t, f.Sync())
	if !slices.Equal(overtaking, []bool{false, true}) {
		t.Fatalf("an overwrite and an append may go ahead: %v", overtaking)
	}
}
