package blobstore

import (
	"bytes"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

func TestTrimEvictsTheLeastRecentlyUsed(t *testing.T) {
	const blobBytes, cacheBytes = 50 << 10, 500 << 10
	f := open(t, disktest.New(), cacheBytes)
	defer f.close()
	var hashes []chunk.Hash
	for i := range 20 {
		hashes = append(hashes, f.put(noise(i, blobBytes), 0))
	}
	f.put(noise(100, blobBytes), Held)
	f.put(noise(2, blobBytes), Pinned)
	f.want(noise(4, blobBytes), 0)
	f.want(noise(0, blobBytes), 0)
	must(t, f.Trim())

	f.want(noise(100, blobBytes), Held)
	f.want(noise(2, blobBytes), Pinned)
	for i, want := range map[int]bool{0: true, 4: true, 6: false, 10: false, 19: true} {
		if f.has(hashes[i]) != want {
			t.Errorf("blob %d present: %v, want %v", i, !want, want)
		}
	}
	u := f.Usage()
	if spare := f.packBytes() - (u.StoredBytes - u.CachedBytes); spare > cacheBytes || spare < cacheBytes/2 {
		t.Errorf("a cache of %d bytes was trimmed to %d", cacheBytes, spare)
	}
	f.audit()
}

func TestTrimCopiesForwardWhatMustStay(t *testing.T) {
	f := open(t, disktest.New(), 0)
	defer f.close()
	for i := range 30 {
		h := f.put(text(i, 40_000), Unsent)
		if i%3 > 0 {
			must(t, f.Unmark(h, Unsent))
		}
	}
	must(t, f.Trim())
	for i := 0; i < 30; i += 3 {
		f.want(text(i, 40_000), Unsent)
	}
	if u := f.Usage(); u.Blobs != 10 || f.packBytes() != u.StoredBytes+int64(len(f.packs))*packHeaderBytes {
		t.Fatalf("%d bytes of packs are left for %+v", f.packBytes(), u)
	}
	f.audit()
}

func TestDropRemovesOnlyTheCachedBlobsNamed(t *testing.T) {
	f := open(t, disktest.New(), 1<<30)
	defer f.close()
	dropped, other, pinned := noise(1, 20_000), noise(2, 20_000), noise(3, 20_000)
	h := f.put(dropped, 0)
	f.put(other, 0)
	f.put(pinned, 0)
	f.put(pinned, Pinned)
	before := f.packBytes()
	freed, err := f.Drop([]chunk.Hash{h, h, chunk.Sum(pinned), {1}})
	must(t, err)
	if back := before - f.packBytes(); freed != 20_059 || back < 20_000 || f.has(h) {
		t.Fatalf("Drop reported %d bytes and gave back %d; blob present: %v", freed, back, f.has(h))
	}
	f.want(other, 0)
	f.want(pinned, Pinned)
	f.audit()
}

func TestFullDisk(t *testing.T) {
	mem := disktest.New()
	reserve, err := disk.NewReserve(mem, quiet)
	must(t, err)
	must(t, reserve.Close()) // so that a wait for space fails the test
	fill := func() {
		space, err := mem.Space()
		must(t, err)
		mem.SetCapacity(space.TotalBytes - space.FreeBytes)
	}
	f, err := tryOpen(t, mem, reserve, 0)
	must(t, err)
	held, pinned := noise(1, 50_000), noise(2, 50_000)
	f.put(held, Held)
	f.put(pinned, 0)
	f.put(pinned, Pinned)
	for i := range 10 {
		f.put(noise(10+i, 50_000), 0)
	}

	fill()
	_, err = f.Put(noise(3, 10), Held)
	wantError(t, err, syscall.ENOSPC)
	f.put(held, Pinned) // which needs no room
	f.close()
	fill()
	f, err = tryOpen(t, mem, reserve, 0)
	must(t, err)
	defer f.close()

	fill()
	wantError(t, f.Trim(), syscall.ENOSPC) // the first pack has a blob to copy, and goes last
	must(t, f.Trim())
	if u := f.Usage(); u.Blobs != 2 {
		t.Fatalf("Trim left %+v", u)
	}
	mem.SetCapacity(1 << 30)
	f.put(noise(3, 10), Held)
	f.want(held, Held|Pinned)
	f.want(pinned, Pinned)
	f.audit()
}

func TestReadsAndWritesDuringEviction(t *testing.T) {
	f := open(t, disktest.New(), 0)
	defer f.close()
	var blobs [][]byte
	var hashes []chunk.Hash
	for i := range 16 { // the even ones are pinned
		blobs = append(blobs, text(i, 5000))
		hashes = append(hashes, f.put(blobs[i], Pinned*Reason(1-i%2)))
	}
	var done atomic.Bool
	var readers sync.WaitGroup
	for reader := range 4 {
		readers.Go(func() {
			for n := reader; !done.Load(); n++ {
				i := n % len(blobs)
				got, err := f.Get(hashes[i])
				if evicted := i%2 == 1 && errors.Is(err, ErrNotFound); !evicted && (err != nil || !bytes.Equal(got, blobs[i])) {
					t.Errorf("blob %d: %d bytes, %v", i, len(got), err)
					return
				}
				if n%5 == 0 {
					if _, err := f.Put(blobs[i], 0); err != nil {
						t.Error(err)
					}
				}
			}
		})
	}
	for round := range 100 {
		// A dead record among the pinned ones makes them move.
		h, err := f.Put(noise(round, 20_000), Unsent)
		if err = errors.Join(err, f.Unmark(h, Unsent), f.Trim()); err != nil {
			t.Error(err)
		}
	}
	done.Store(true)
	readers.Wait()
	f.audit()
}
