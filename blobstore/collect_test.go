package blobstore

import (
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

func (f fixture) remove(c *Collection, h chunk.Hash) bool {
	f.t.Helper()
	removed, err := c.Remove(h, Held|Pinned|Unsent|Claimed)
	must(f.t, err)
	return removed
}

func TestCollectionPassesOverWhatIsCountedOn(t *testing.T) {
	f := open(t, disktest.New(), 0)
	defer f.close()
	data := noise(1, 100)
	h := chunk.Sum(data)
	for name, countOn := range map[string]func(*Collection) error{
		"put":    func(*Collection) error { _, err := f.Put(data, 0); return err },
		"import": func(*Collection) error { return f.Import(h, appendBlocks([]byte{formatVersion}, h, data), Held) },
		"mark":   func(*Collection) error { _, err := f.Mark(h, Held); return err },
		"spare":  func(c *Collection) error { c.Spare(h); return nil },
	} {
		f.put(data, Held)
		c := f.BeginCollection()
		if must(t, countOn(c)); f.remove(c, h) {
			t.Fatalf("a blob was removed after a %s", name)
		}
		f.want(data, Held)
		next := f.BeginCollection()
		_, err := c.Remove(h, Held)
		if wantError(t, err, ErrSuperseded); !f.remove(next, h) || f.has(h) {
			t.Fatalf("a %s outlasted its collection", name)
		}
	}

	_, err := f.Claim(claim(1, 1), f.put(data, Held))
	must(t, err)
	f.remove(f.BeginCollection(), h)
	f.want(data, Claimed)
	f.audit()
}

// halfDead fills packs with blobs, removes two in five, and returns the rest.
func (f fixture) halfDead(count, size int) (live [][]byte) {
	for i := range count {
		f.put(noise(i, size), Held)
	}
	c := f.BeginCollection()
	for i := range count {
		if i%5 < 2 {
			f.remove(c, chunk.Sum(noise(i, size)))
		} else {
			live = append(live, noise(i, size))
		}
	}
	must(f.t, f.Sync())
	return live
}

// No pack's live records fit in what is free, and the power fails at every sync.
func TestCompactionOnAFullDisk(t *testing.T) {
	packs, index, rng := disktest.New(), disktest.New(), rand.New(rand.NewPCG(1, 1))
	f, err := tryOpen(t, packs, index, 0)
	must(t, err)
	defer f.close()
	f.stepBytes = 16 << 10
	live := f.halfDead(50, 5000)
	before := f.packBytes()
	packs.SetCapacity(before + 25_000)
	_, err = f.Put(noise(-1, 10), Held)
	wantError(t, err, syscall.ENOSPC)

	var crashes [][2]disk.FS
	crash := func() {
		// The packs keep even unsynced cuts, and the index nothing unsynced: the worst of both.
		crashes = append(crashes, [2]disk.FS{packs.Clone(), index.Crash(nil)}, [2]disk.FS{packs.Crash(rng), index.Clone()})
	}
	packs.OnSync(crash)
	freedBytes, err := f.Compact(t.Context(), false)
	packs.OnSync(nil)
	if must(t, err); freedBytes < 20*5000 || f.packBytes() > before-20*5000 {
		t.Fatalf("freed %d bytes, and %d of %d are left", freedBytes, f.packBytes(), before)
	}
	crash()
	for _, c := range append(crashes, [2]disk.FS{packs.Clone(), disktest.New()}) {
		c[0].(*disktest.Mem).SetCapacity(1 << 30)
		after, err := tryOpen(t, c[0], c[1], 0)
		must(t, err)
		for _, data := range live {
			after.want(data, Held)
		}
		after.audit()
		after.close()
	}
}

func TestCompactionLeavesPacksThatAreNearlyAllLive(t *testing.T) {
	f := open(t, disktest.New(), 0)
	defer f.close()
	for i := range 15 {
		f.put(noise(i, 5000), Held)
	}
	f.remove(f.BeginCollection(), chunk.Sum(noise(0, 5000)))
	for _, thorough := range []bool{false, true} {
		freedBytes, err := f.Compact(t.Context(), thorough)
		if must(t, err); freedBytes > 0 != thorough {
			t.Fatalf("thorough %v: freed %d bytes", thorough, freedBytes)
		}
	}
	f.audit()
}
