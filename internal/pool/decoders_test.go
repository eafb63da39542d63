package pool

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
	"github.com/fluidfs/fluidfs/meta"
)

func FuzzRecords(f *testing.F) {
	op := meta.Op{Seq: 1, Ahead: true, Eventual: true, Name: "a", After: []meta.OpID{{Origin: 3, Seq: 1}}, Change: &meta.Write{Ino: 2}}
	fuzztest.Records(f,
		fuzztest.Of((*Entry).Code, Entry{Origin: 2, Op: op}), fuzztest.Of((*Summary).Code, Summary{Vector: Vector{1: 2, 3: 4}}),
		fuzztest.Of((*run).code), fuzztest.Of((*ledger).code), fuzztest.Of((*checkpoint).code),
	)
}
