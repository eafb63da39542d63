package blobstore

import (
	"bytes"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzIndex(f *testing.F) {
	fuzztest.Records(f, fuzztest.Of((*account).fields), fuzztest.Of((*entry).fields), fuzztest.Of((*summary).fields))
}

// A block is decoded once its checksum has passed, which says nothing of who made it.
func FuzzBlock(f *testing.F) {
	out := make([]byte, blockBytes)
	fuzztest.Decoder(f, 0, func(t *testing.T, block []byte) {
		if len(block) < blockHeaderBytes {
			return
		}
		if n, ok := decodeBlock(out, block); ok && n > blockBytes {
			t.Fatalf("a block has %d bytes", n)
		}
	}, appendBlocks(nil, chunk.Hash{}, text(1, 300)), appendBlocks(nil, chunk.Hash{}, noise(1, 30)))
}

// With no index, a store reads all that its packs hold.
func FuzzPack(f *testing.F) {
	data := text(1, 300)
	h := chunk.Sum(data)
	record := appendBlocks(make([]byte, recordHeaderBytes), h, data)
	recordHeader{h, len(record) - recordHeaderBytes, Held}.put(record, location{1, packHeaderBytes})
	const storeBytes = 64 << 20
	fuzztest.Decoder(f, storeBytes, func(t *testing.T, records []byte) {
		mem := disktest.New()
		must(t, mem.MkdirAll("packs"))
		must(t, disk.WriteFile(mem, "packs/"+packID(1).fileName(), append(packHeader(formatVersion), records...)))
		s := open(t, mem, 0)
		defer s.close()
		if bytes.HasPrefix(records, record) && !s.has(h) {
			t.Fatal("what follows a good record hides it")
		}
	}, record, append(record[:len(record):len(record)], record[:60]...))
}
