package members

import (
	"errors"
	"testing"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func FuzzApply(f *testing.F) {
	fuzztest.Decoder(f, 0, func(t *testing.T, command []byte) {
		state := kv.NewOverlay(nil)
		for _, data := range [][]byte{Join(Key{1}, "a", "s"), command, command, Remove(1)} {
			if err := Apply(state, 0, data); err != nil && !errors.Is(err, errNewer) {
				t.Fatal(err)
			}
		}
	}, Join(Key{2}, "b", "s"), Remove(1), Retain("all:1h", 0))
}
