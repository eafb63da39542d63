package control

import (
	"encoding/json"
	"testing"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzRequest(f *testing.F) {
	seed, err := json.Marshal(request{Path: "/\xff"})
	if err != nil {
		f.Fatal(err)
	}
	fuzztest.Decoder(f, 0, func(_ *testing.T, body []byte) { _ = decodeRequest(body, new(request)) }, seed, []byte(`{"path":null}`))
}
