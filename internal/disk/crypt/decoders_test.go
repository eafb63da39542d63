package crypt

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzSecret(f *testing.F) {
	fuzztest.Decoder(f, 0, func(t *testing.T, data []byte) {
		if secret, err := ParseSecret(data); err == nil && len(secret) < minSecretLength {
			t.Fatalf("%q is a secret", secret)
		}
	}, []byte(" cafe\u0301 au lait\r\n"), []byte("\xff\xfea\x00b\x00"))
}

func FuzzHeader(f *testing.F) {
	fuzztest.Decoder(f, 0, func(t *testing.T, fields []byte) {
		data, mem := make([]byte, pageBytes-crc32.Size), disktest.New()
		copy(data, fields)
		must(t, disk.WriteFile(mem, HeaderName, binary.LittleEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))))
		if h, err := readHeader(mem); err == nil && h.Terms.Iterations <= 16 {
			if _, err := h.open([]byte("a passphrase")); err == nil {
				t.Fatal("a key came out of nowhere")
			}
		}
	}, encode(header{Terms: newTerms()}))
}

// The input overwrites a part of a file, and cuts off its end.
func FuzzFile(f *testing.F) {
	data, mem := bytes.Repeat([]byte("content"), 1500), disktest.New()
	must(f, disk.WriteFile(New(mem, Key{1}), "f", data))
	raw, err := disk.ReadFile(mem, "f")
	must(f, err)
	f.Add([]byte{}, uint16(0), uint16(0))
	f.Add([]byte{1}, uint16(3*pageBytes), uint16(pageBytes))
	f.Fuzz(func(t *testing.T, patch []byte, at, cut uint16) {
		damaged := bytes.Clone(raw)
		copy(damaged[int(at)%len(raw):], patch)
		fuzztest.Bound(t, len(raw), 0, func() {
			mem := disktest.New()
			must(t, disk.WriteFile(mem, "f", damaged[:len(raw)-int(cut)%len(raw)]))
			if got, err := disk.ReadFile(New(mem, Key{1}), "f"); err == nil && !bytes.HasPrefix(data, got) {
				t.Fatal("read bytes that nobody wrote")
			}
		})
	})
}
