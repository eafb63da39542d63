package blobstore

import (
	"bytes"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func samples() (blobs [][]byte) {
	for _, size := range []int{1, 100, blockBytes - 1, blockBytes, blockBytes + 1, chunk.MaxBytes} {
		blobs = append(blobs, noise(size, size), text(size, size))
	}
	return append(blobs, nil, slices.Concat(text(1, 70_000), noise(1, 70_000), text(2, 400_000)))
}

func TestBlobsReadBackWholeAndInParts(t *testing.T) {
	fs := disk.OS(t.TempDir())
	f, rng := open(t, fs, 0), rand.New(rand.NewPCG(1, 1))
	check := func() {
		for _, data := range samples() {
			f.want(data, Held)
			h := chunk.Sum(data)
			for range 20 {
				off := rng.IntN(len(data) + 1)
				p := make([]byte, rng.IntN(len(data)-off+1)>>rng.IntN(8))
				if must(t, f.ReadAt(h, p, int64(off))); !bytes.Equal(p, data[off:off+len(p)]) {
					t.Fatalf("%d bytes at %d of %d are wrong", len(p), off, len(data))
				}
			}
			wantError(t, f.ReadAt(h, make([]byte, 1), int64(len(data))), io.ErrUnexpectedEOF)
			wantError(t, f.ReadAt(h, nil, -1), io.ErrUnexpectedEOF)
		}
	}
	for _, data := range samples() {
		f.put(data, Held)
	}
	check()
	f.close()
	f = open(t, fs, 0)
	defer f.close()
	check()
	f.audit()

	_, err := f.Get(chunk.Hash{1})
	wantError(t, err, ErrNotFound)
	if _, err := f.Put(make([]byte, chunk.MaxBytes+1), Held); err == nil {
		t.Fatal("an oversized blob was accepted")
	}
}

func TestCompressionIsUsedWhereItPays(t *testing.T) {
	f := open(t, disktest.New(), 0)
	defer f.close()
	const size = chunk.MaxBytes
	for name, c := range map[string]struct {
		data     []byte
		maxBytes int64
	}{
		"noise":            {noise(1, size), recordHeaderBytes + maxBlocksBytes},
		"text":             {text(1, size), size / 2},
		"text after noise": {slices.Concat(noise(2, size/4), text(2, size*3/4)), size * 2 / 3},
	} {
		if info, _, err := f.Stat(f.put(c.data, Held)); err != nil || info.StoredBytes > c.maxBytes {
			t.Errorf("%s takes %d bytes, want at most %d: %v", name, info.StoredBytes, c.maxBytes, err)
		}
	}
}

func TestReasons(t *testing.T) {
	f := open(t, disktest.New(), 0)
	defer f.close()
	a, b := noise(1, 1000), noise(2, 2000)
	const aBytes, bBytes = 1052, 2052
	f.put(a, Unsent)
	f.put(a, Held)
	f.want(a, Held|Unsent)
	if found, err := f.Mark(f.put(b, 0), Pinned|Unsent); !found || err != nil {
		t.Fatalf("Mark: %v, %v", found, err)
	}
	if found, err := f.Mark(chunk.Hash{1}, Held); found || err != nil {
		t.Fatalf("Mark of an absent blob: %v, %v", found, err)
	}
	must(t, f.Unmark(chunk.Hash{1}, Held))
	must(t, f.Unmark(chunk.Sum(a), Held))
	must(t, f.UnmarkAll(Unsent))
	f.want(a, 0)
	f.want(b, Pinned)
	want := Usage{Blobs: 2, Bytes: 3000, StoredBytes: aBytes + bBytes, CachedBytes: aBytes, PinnedBytes: bBytes}
	if got := f.Usage(); got != want || f.packBytes() != 2*packHeaderBytes+aBytes+bBytes {
		t.Fatalf("usage is %+v in %d bytes of packs, want %+v", got, f.packBytes(), want)
	}
	f.audit()
}

func TestExportAndImport(t *testing.T) {
	from, to := open(t, disktest.New(), 0), open(t, disktest.New(), 0)
	defer from.close()
	defer to.close()
	for _, data := range samples() {
		h := from.put(data, 0)
		packed, err := from.Export(h)
		must(t, err)
		wantError(t, to.Import(chunk.Sum([]byte("another")), packed, Held), ErrCorrupt)
		must(t, to.Import(h, packed, Held))
		to.want(data, Held)
		if got, err := Unpack(h, packed); err != nil || !bytes.Equal(got, data) {
			t.Fatalf("Unpack gave %d bytes, want %d: %v", len(got), len(data), err)
		}
	}
}

func TestImportRefusesAllButTheBlob(t *testing.T) {
	f := open(t, disktest.New(), 0)
	defer f.close()
	data := text(1, 300)
	h := chunk.Sum(data)
	packed := appendBlocks([]byte{formatVersion}, h, data)
	for i := range packed {
		flipped := slices.Clone(packed)
		flipped[i] ^= 1 << (i % 8)
		wantError(t, f.Import(h, flipped, Held), ErrCorrupt)
		wantError(t, f.Import(h, packed[:i], Held), ErrCorrupt)
	}
	for _, other := range [][]byte{text(2, 300), make([]byte, chunk.MaxBytes+1)} {
		wantError(t, f.Import(h, appendBlocks([]byte{formatVersion}, h, other), Held), ErrCorrupt)
	}
	if f.has(h) {
		t.Fatal("a refused blob was stored")
	}
}

func FuzzUnpack(f *testing.F) {
	data := slices.Concat(text(1, blockBytes), noise(1, 50))
	h := chunk.Sum(data)
	f.Add(appendBlocks([]byte{formatVersion}, h, data))
	f.Fuzz(func(t *testing.T, packed []byte) {
		if got, err := Unpack(h, packed); err == nil && !bytes.Equal(got, data) {
			t.Fatal("other bytes passed for the blob")
		}
	})
}

func TestSyncCosts(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	defer f.close()
	h := f.put(noise(0, 100), Held|Unsent)
	must(t, f.Sync())
	syncs := 0
	mem.OnSync(func() { syncs++ })
	for _, c := range []struct {
		name   string
		change func()
		syncs  int
	}{
		{"nothing", func() {}, 0},
		{"new blobs", func() { f.put(noise(1, 100), Held); f.put(noise(2, 100), Held) }, 1},
		{"a known blob", func() { f.put(noise(1, 100), Held) }, 0},
		{"a new reason", func() { f.put(noise(1, 100), Pinned) }, 1},
		{"a lost reason", func() { must(t, f.Unmark(h, Unsent)) }, 0},
	} {
		syncs = 0
		c.change()
		if must(t, f.Sync()); syncs != c.syncs {
			t.Errorf("%s cost %d syncs, want %d", c.name, syncs, c.syncs)
		}
	}
}

func TestPutAndGetDoNotWaitForSync(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	defer f.close()
	before, during := noise(1, 100), noise(2, 100)
	f.put(before, Held)
	mem.OnSync(sync.OnceFunc(func() {
		f.put(during, Held)
		f.want(before, Held)
	}))
	must(t, f.Sync())
	must(t, f.Sync())
	after := open(t, mem.Crash(nil), 0)
	defer after.close()
	after.want(during, Held)
}

func TestMemoryAndOpenFilesStayBounded(t *testing.T) {
	packFS := disktest.New()
	f, err := tryOpen(t, packFS, disktest.New(), 0)
	must(t, err)
	f.heldPackBytes = 4 << 10
	const blobs, maxWaiting = 2*syncCost/entryCost + 1000, 2 * syncCost / entryCost
	hashes := make([]chunk.Hash, blobs)
	for i := range hashes {
		hashes[i] = f.put(text(i, 8), Held)
		f.mu.Lock()
		waiting := len(f.waiting.entries)
		f.mu.Unlock()
		if waiting > maxWaiting || packFS.OpenFiles() > 2*maxOpenPacks+2 {
			t.Fatalf("after %d blobs, %d entries wait and %d packs are open", i, waiting, packFS.OpenFiles())
		}
	}
	must(t, f.Sync())
	for i := 0; i < blobs; i += 50 {
		f.want(text(i, 8), Held)
	}
	if len(f.packs) <= 2*maxOpenPacks || packFS.OpenFiles() > maxOpenPacks {
		t.Fatalf("%d of %d packs are open", packFS.OpenFiles(), len(f.packs))
	}
	f.close()
	if packFS.OpenFiles() != 0 {
		t.Fatalf("%d packs are open after Close", packFS.OpenFiles())
	}
	_, err = f.Put(nil, Held)
	if err == nil {
		t.Fatal("a closed store took a blob")
	}
}

func TestLostIndexIsRebuilt(t *testing.T) {
	mem := disktest.New()
	f := open(t, mem, 0)
	for _, data := range samples() {
		f.put(data, Held)
	}
	f.close()
	f, err := tryOpen(t, mem, disktest.New(), 0)
	must(t, err)
	defer f.close()
	for _, data := range samples() {
		f.want(data, Held)
	}
	f.audit()
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	for name, upgrade := range map[string]func(disk.FS, *kv.DB) error{
		"pack": func(packs disk.FS, _ *kv.DB) error {
			return disk.WriteFile(packs, packID(2).fileName(), append(packHeader(formatVersion+1), "the future"...))
		},
		"index": func(_ disk.FS, index *kv.DB) error {
			var b kv.Batch
			b.Put([]byte(versionKey), []byte{formatVersion + 1})
			return index.Write(&b)
		},
	} {
		t.Run(name, func(t *testing.T) {
			mem := disktest.New()
			f := open(t, mem, 0)
			defer f.close()
			f.put(noise(1, 100), Held) // a tail, which Open would index

			killed := mem.Clone()
			packs := disk.Sub(killed, "packs")
			index, err := kv.Open(killed, "index", kv.Options{})
			must(t, err)
			defer func() { must(t, index.Close()) }()
			must(t, upgrade(packs, index))
			contents := func() (all []byte) {
				for _, dir := range []string{"packs", "index"} {
					names, err := killed.List(dir)
					must(t, err)
					for _, name := range names {
						data, err := disk.ReadFile(killed, dir+"/"+name)
						must(t, err)
						all = slices.Concat(all, []byte(name), data)
					}
				}
				return all
			}
			before := contents()
			if _, err := Open(packs, index, Options{}); err == nil || !strings.Contains(err.Error(), "upgrade FluidFS") {
				t.Fatalf("got error %v, want advice to upgrade", err)
			}
			if !bytes.Equal(contents(), before) {
				t.Fatal("the refusal changed the disk")
			}
		})
	}
}
