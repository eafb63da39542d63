package cpaxos

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzRecords(f *testing.F) {
	fuzztest.Records(f, fuzztest.Of((*floor).code), fuzztest.Of((*knock).code), fuzztest.Of((*record).code))
}

func FuzzObjects(f *testing.F) {
	p := Entry{Position{slot: 1}, []byte("value")}.encode()
	voted := record{proposal: p}
	voted.slot, voted.accepted.round, voted.vote = 1, 1, p.digest()
	fuzztest.Decoder(f, 0, func(_ *testing.T, data []byte) {
		_, _ = proposal(data).decode(1)
		_, _ = decodeRecord(data, bucket.Range{})
	}, []byte(p), voted.encode())
}
