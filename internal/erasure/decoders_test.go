package erasure

import (
	"bytes"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzFragment(f *testing.F) {
	seed := make([]byte, headerBytes+5)
	Form{Code{2, 1}, 1}.seal(seed, chunk.Hash{1}, 9)
	fuzztest.Decoder(f, 0, func(t *testing.T, body []byte) {
		sum := chunk.Sum(body)
		data := append(sum[:], body...)
		fragment, err := Parse(data)
		if err != nil {
			return
		}
		again := bytes.Clone(data)
		if fragment.seal(again, fragment.Blob, fragment.blobBytes); !bytes.Equal(again, data) || !Is(fragment.Name(fragment.Blob), data) {
			t.Fatalf("%+v is not what was read", fragment)
		}
	}, seed[formatAt:])
}
