package blobstore

import (
	"encoding/binary"
	"math/rand/v2"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func openOnDisk(b *testing.B) fixture {
	fs := disk.OS(b.TempDir())
	index, err := kv.Open(fs, "index", kv.Options{CacheBytes: 8 << 20, WriteBufferBytes: 2 << 20})
	must(b, err)
	s, err := Open(disk.Sub(fs, "packs"), index, Options{})
	must(b, err)
	f := fixture{s, b}
	b.Cleanup(f.close)
	return f
}

// BenchmarkPut includes the Sync that ends each run, and reports its share.
func BenchmarkPut(b *testing.B) {
	for _, c := range []struct {
		name string
		data []byte
	}{
		{"small text", text(1, 10<<10)},
		{"large text", text(1, 512<<10)},
		{"large random", noise(1, 512<<10)},
	} {
		b.Run(c.name, func(b *testing.B) {
			f := openOnDisk(b)
			b.SetBytes(int64(len(c.data)))
			b.ReportAllocs()
			b.ResetTimer()
			for i := range b.N {
				binary.LittleEndian.PutUint64(c.data, uint64(i))
				f.put(c.data, Held)
			}
			putting := b.Elapsed()
			must(b, f.Sync())
			b.ReportMetric((b.Elapsed()-putting).Seconds()*1000, "ms/final-sync")
		})
	}
}

func BenchmarkPutAndSync(b *testing.B) {
	f, data := openOnDisk(b), noise(1, 4096)
	for i := uint64(0); b.Loop(); i++ {
		binary.LittleEndian.PutUint64(data, i)
		f.put(data, Held)
		must(b, f.Sync())
	}
}

func BenchmarkReadAt(b *testing.B) {
	for _, c := range []struct {
		name                 string
		content              func(seed, size int) []byte
		blobBytes, readBytes int
	}{
		{"small text", text, 10 << 10, 10 << 10},
		{"4 KiB of large text", text, 512 << 10, 4 << 10},
		{"4 KiB of large random", noise, 512 << 10, 4 << 10},
		{"large random", noise, 512 << 10, 512 << 10},
	} {
		b.Run(c.name, func(b *testing.B) {
			f, rng := openOnDisk(b), rand.New(rand.NewPCG(1, 1))
			hashes := make([]chunk.Hash, 64<<20/c.blobBytes)
			for i := range hashes {
				hashes[i] = f.put(c.content(i, c.blobBytes), Held)
			}
			must(b, f.Sync())
			p := make([]byte, c.readBytes)
			b.SetBytes(int64(len(p)))
			b.ReportAllocs()
			for b.Loop() {
				off := rng.IntN(c.blobBytes/c.readBytes) * c.readBytes
				if err := f.ReadAt(hashes[rng.IntN(len(hashes))], p, int64(off)); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
