package crypt

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk"
)

func BenchmarkFile(b *testing.B) {
	const fileBytes = 32 << 20
	appendOf := func(size int, sync bool) func(*testing.B, disk.FS) {
		return func(b *testing.B, d disk.FS) {
			f, err := d.Create("f")
			must(b, err)
			f = disk.Padded(d, f, 0)
			defer f.Close()
			data, at := bytes.Repeat([]byte{1}, size), int64(0)
			for b.SetBytes(int64(size)); b.Loop(); at += int64(size) {
				if at >= fileBytes {
					at = 0
					must(b, f.Truncate(0))
				}
				if _, err = f.WriteAt(data, at); err == nil && sync {
					err = f.Sync()
				}
				if err != nil {
					b.Fatal(err)
				}
			}
		}
	}
	readOf := func(size int) func(*testing.B, disk.FS) {
		return func(b *testing.B, d disk.FS) {
			must(b, disk.WriteFile(d, "f", bytes.Repeat([]byte{1}, fileBytes)))
			f, err := d.Open("f")
			must(b, err)
			defer f.Close()
			data := make([]byte, size)
			for b.SetBytes(int64(size)); b.Loop(); {
				if _, err := f.ReadAt(data, rand.Int64N(int64(fileBytes-size))); err != nil {
					b.Fatal(err)
				}
			}
		}
	}
	for _, c := range []struct {
		name string
		run  func(*testing.B, disk.FS)
	}{
		{"append 200B", appendOf(200, false)}, {"append 200B and sync", appendOf(200, true)}, {"append 512KiB", appendOf(512<<10, false)},
		{"read 16KiB", readOf(16 << 10)}, {"read 512KiB", readOf(512 << 10)},
	} {
		b.Run(c.name+"/plain", func(b *testing.B) { c.run(b, disk.OS(b.TempDir())) })
		b.Run(c.name+"/encrypted", func(b *testing.B) { c.run(b, New(disk.OS(b.TempDir()), testKey)) })
	}
}
