package fuse

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzMountTable(f *testing.F) {
	fuzztest.Decoder(f, 0, func(_ *testing.T, text string) { parseMountTable(text) }, "36 35 0:50 / /a\\040b rw - fuse.fluidfs /data rw\n")
}
