package volume

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/fuzztest"
	"github.com/fluidfs/fluidfs/meta"
)

func FuzzRecords(f *testing.F) {
	fuzztest.Records(f,
		fuzztest.Of((*record).code, record{mark: 3}, record{ticket: &ticket{op: meta.Op{Seq: 1, Change: &meta.Write{Ino: 2}}}}),
		fuzztest.Of((*label).code), fuzztest.Of((*pageCursor).code),
		fuzztest.Of(func(b *bookmarks, c *codec.Codec) {
			if *b == nil {
				*b = bookmarks{}
			}
			b.code(c)
		}, bookmarks{1: {}, 2: {}}),
	)
}

func FuzzOutboxFile(f *testing.F) {
	frame := append(binary.LittleEndian.AppendUint64(make([]byte, 4), 3), "abc"...)
	binary.LittleEndian.PutUint32(frame, crc32.Checksum(frame[4:], castagnoli))
	fuzztest.Decoder(f, 0, func(t *testing.T, data []byte) {
		end, err := scanSegment(1, data, func(place, []byte) error { return nil })
		if end > int64(len(data)) || err == nil && end == int64(len(data)) && wasSynced(data, end) {
			t.Fatalf("%d bytes end at %d", len(data), end)
		}
		wasSynced(data, end)
	}, slices.Concat([]byte(journalMagic), []byte{journalFormat}, frame, frame[:9], frame))
}
