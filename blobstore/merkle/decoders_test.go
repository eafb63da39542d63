package merkle

import (
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzRecords(f *testing.F) {
	fuzztest.Records(f, fuzztest.Of((*node).fields), fuzztest.Of((*branch).fields, branch{}, branch{leaf: true, members: []chunk.Hash{{1}}}))
}
