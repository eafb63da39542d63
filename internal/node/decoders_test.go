package node

import (
	"encoding/json"
	"testing"

	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzSmallFiles(f *testing.F) {
	fuzztest.Decoder(f, 0, func(_ *testing.T, data []byte) {
		_, _ = parseIdentity(data)
		_ = json.Unmarshal(data, new(peerList))
		_ = json.Unmarshal(data, new(report))
	}, []byte(`{"format":1,"name":"a","stage":"member","credentials":"AQ=="}`), []byte(`{"format":1,"peers":[{"id":2}]}`),
		[]byte(`{"epoch":1,"content":1,"arrears":[{}],"accesses":{"1":2}}`))
}

func FuzzErasureCode(f *testing.F) { fuzztest.RoundTrip(f, parseCode, erasure.Code.String, "2+1") }
