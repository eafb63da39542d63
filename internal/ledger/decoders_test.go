package ledger

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func FuzzRecords(f *testing.F) {
	fuzztest.Records(f,
		fuzztest.Of((*slot).code, slot{commands: []command{{data: []byte("command")}}}),
		fuzztest.Of((*frame).code, frame{page: kv.Page{{Key: []byte("k"), Value: []byte("v")}}}),
		fuzztest.Of((*head).code), fuzztest.Of((*publication).code), fuzztest.Of((*sent).code),
	)
}
