package crypt

import (
	"errors"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

// copying is a disk on which overwriting takes space, as on btrfs and ZFS. It is full
// for so many writes.
type copying struct {
	disk.File
	refusals int
}

func (c *copying) WriteAt(p []byte, off int64) (int, error) {
	if c.refusals--; c.refusals >= 0 {
		return 0, syscall.ENOSPC
	}
	return c.File.WriteAt(p, off)
}

type onCopying struct {
	disk.FS
	file *copying
}

func (d onCopying) Create(name string) (f disk.File, err error) {
	if f, err = d.FS.Create(name); name == disk.BallastName {
		return f, err
	}
	d.file.File = f
	return d.file, err
}

func TestAReserveMakesRoomForACheckpoint(t *testing.T) {
	mem, raw := disktest.New(), new(copying)
	mem.SetCapacity(35 << 20) // for three slices of ballast
	r, err := disk.NewReserve(New(onCopying{mem, raw}, testKey), nil)
	must(t, err)
	f, err := r.Create("f")
	must(t, errors.Join(err, r.SyncDir(".")))
	_, err = f.WriteAt([]byte("data"), 0)
	must(t, err)
	raw.refusals = 2
	must(t, f.Sync())
	wantFile(t, New(mem.Crash(nil), testKey), "f", []byte("data"))
}

// A node that is partly encrypted cannot start, and so cannot collect its garbage.
func TestEncryptingBeginsOnlyIfItHasRoomToEnd(t *testing.T) {
	plain, rng := disktest.New(), rand.New(rand.NewPCG(1, 1))
	files := map[string][]byte{"a": noise(rng, 10), "b": noise(rng, 100_000), "c": noise(rng, 400_000)}
	for name, data := range files {
		must(t, disk.WriteFile(plain, name, data))
	}
	for capacity := int64(500_000); capacity < 1_000_000; capacity += pageBytes {
		mem := plain.Clone()
		mem.SetCapacity(capacity)
		if _, err := Encrypt(t.Context(), mem, oldSecret); err == nil {
			return
		} else if begun, _ := IsEncrypted(mem); begun || !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("on a disk of %d bytes, it began: %v, and says: %v", capacity, begun, err)
		}
		for name, data := range files {
			wantFile(t, mem, name, data)
		}
	}
	t.Fatal("it wants far more room than it needs")
}
