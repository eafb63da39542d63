package blobstore

import (
	"bytes"
	"errors"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

func TestEveryFlippedBitIsCaughtOrHarmless(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	defer f.close()
	for _, data := range [][]byte{noise(1, 60), text(1, 300)} {
		h := f.put(data, Held)
		info, _, err := f.Stat(h)
		must(t, err)
		for past := range info.StoredBytes {
			flipBit(t, mem, f.locate(h), past)
			if _, err := f.Get(h); past >= recordHeaderBytes {
				wantError(t, err, ErrCorrupt)
				f.put(data, 0)
			}
			f.want(data, Held)
		}
	}
	f.audit()
}

func TestDamagedBlob(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	data := noise(1, 2*blockBytes)
	h := f.put(data, Held|Pinned)
	flipBit(t, mem, f.locate(h), 1000)
	wantDamaged := func() {
		t.Helper()
		if marked, err := f.Mark(h, Held); marked || err != nil || f.has(h) {
			t.Fatalf("a damaged blob counts as present: %v", err)
		}
		_, err := f.Export(h)
		wantError(t, err, ErrCorrupt)
		p := make([]byte, blockBytes)
		if must(t, f.ReadAt(h, p, blockBytes)); !bytes.Equal(p, data[blockBytes:]) {
			t.Fatal("the good block reads wrongly")
		}
	}
	wantError(t, f.ReadAt(h, make([]byte, 1), 0), ErrCorrupt)
	wantDamaged()

	before := f.locate(h)
	must(t, f.Unmark(f.put(noise(2, 30_000), Held), Held))
	if must(t, f.Trim()); f.locate(h) == before {
		t.Fatal("Trim did not move the blob")
	}
	f.close()
	f = open(t, mem.Crash(nil), 0)
	defer f.close()
	wantDamaged()

	must(t, f.Import(h, appendBlocks([]byte{formatVersion}, h, data), 0))
	f.want(data, Held|Pinned)
	f.audit()
}

func TestPutDoesNotTrustRotThatNobodyHasSeen(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	defer f.close()
	data := text(1, 100_000)
	flipBit(t, mem, f.locate(f.put(data, Pinned)), 20_000)
	f.put(data, Held)
	f.want(data, Held|Pinned)
	f.audit()
}

func TestShortOrMissingPack(t *testing.T) {
	for name, harm := range map[string]func(disk.FS, packID){
		"short":   func(fs disk.FS, id packID) { edit(t, fs, id, func(f disk.File) error { return f.Truncate(500) }) },
		"missing": func(fs disk.FS, id packID) { must(t, fs.Remove("packs/"+id.fileName())) },
	} {
		mem := disktest.New()
		f := open(t, mem, 0)
		data := noise(1, 1000)
		h := f.put(data, Held)
		id := f.locate(h).pack
		f.close()
		harm(mem, id)

		f = open(t, mem, 0)
		if name == "missing" && f.has(h) {
			t.Fatal("a blob of a missing pack counts as present")
		}
		_, err := f.Get(h)
		wantError(t, err, ErrCorrupt)
		if must(t, f.Trim()); f.has(h) {
			t.Fatalf("a blob of a %s pack counts as present", name)
		}
		f.put(data, 0)
		must(t, f.Trim())
		f.close()

		f = open(t, mem, 0)
		if f.want(data, Held); f.packs[id] != nil {
			t.Fatalf("the %s pack is still known", name)
		}
		f.audit()
		f.close()
	}
}

func TestRotInATailCostsOnlyItsRecord(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	defer f.close()
	first, last := noise(1, 100), noise(3, 100)
	f.put(first, Held)
	h := f.put(noise(2, 20), Held)
	f.put(last, Held)
	for past := range int64(recordHeaderBytes + blockHeaderBytes + 20) {
		killed := mem.Clone()
		flipBit(t, killed, f.locate(h), past)
		flipBit(t, killed, location{pack: 1}, past%packHeaderBytes)
		after := open(t, killed, 0)
		after.want(first, Held)
		after.want(last, Held)
		if after.has(h) {
			t.Fatalf("a record with byte %d damaged was indexed", past)
		}
		after.close()
	}
}

func TestReadErrorForgetsNothing(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	defer f.close()
	data := noise(1, 100)
	f.put(data, Held)
	mem.FailAfter(0, syscall.EIO)
	if _, err := f.Get(chunk.Sum(data)); !errors.Is(err, syscall.EIO) || errors.Is(err, ErrCorrupt) {
		t.Fatalf("got error %v, want EIO alone", err)
	}
	f.want(data, Held)
}
