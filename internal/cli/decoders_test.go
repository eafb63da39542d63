package cli

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzSize(f *testing.F) {
	fuzztest.Decoder(f, 0, func(t *testing.T, text string) {
		var s Size
		if s.Set(text) == nil && s < 0 {
			t.Fatalf("%q is %d", text, s)
		}
	}, "4096", "1.5G", "10 GB", "7.99EiB", "1ſ")
}

func FuzzSettings(f *testing.F) {
	fuzztest.Decoder(f, 0, func(_ *testing.T, text []byte) { _, _, _ = parseSettings(text) },
		[]byte("# comment\ncache-size = \"10GiB\"\nonly = ['/a', \"/b\"]\nsync-close = true\nn = 1_0\n"), []byte("a.\"\" = {b = 1979-05-27}\n[t]\n[[u]]"))
}
