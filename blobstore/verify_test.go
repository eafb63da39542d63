package blobstore

import (
	"slices"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

func (f fixture) lostOnes(t *testing.T) (lost []chunk.Hash) {
	must(t, f.Lost(func(h chunk.Hash, _ int64) error {
		lost = append(lost, h)
		return nil
	}))
	return lost
}

func TestScrubbingFindsAFlipAnywhereInARecord(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	defer f.close()
	data := noise(1, 30)
	h := f.put(data, Held)
	f.put(noise(2, 30), Held)
	for past := range int64(recordHeaderBytes + blockHeaderBytes + len(data)) {
		must(t, f.Sync())
		flipBit(t, mem, f.locate(h), past)
		must(t, f.Scrub(Bookmark{}, f.End(), func(Bookmark, int64) error { return nil }))
		if lost := f.lostOnes(t); !slices.Equal(lost, []chunk.Hash{h}) || len(f.Damaged()) == 0 {
			t.Fatalf("after a flip at %d, %d blobs are lost", past, len(lost))
		}
		<-f.Damaged()
		f.put(data, 0)
	}
	f.want(data, Held)
	f.audit()
}

func TestASectorThatCannotBeReadIsDamage(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	defer f.close()
	h := f.put(noise(1, 30), Held)
	mem.FailAfter(0, syscall.EIO)
	if wantError(t, f.Verify(h), ErrCorrupt); len(f.lostOnes(t)) != 1 {
		t.Fatal("the blob is not listed as lost")
	}
}
