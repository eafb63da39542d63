package chunk

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzRecipe(f *testing.F) {
	extent := part{Extent{Blob: Hash{1}, Offset: 1, Length: 2, Rest: 3}, 2}
	seeds := []Recipe{{}, {inline: "tiny"}, {parts: []part{extent, {Extent: Extent{Length: 9}}}}, {depth: 2, parts: []part{extent}}}
	fuzztest.Records(f, fuzztest.Of((*Recipe).Code, seeds...), fuzztest.Of((*Recipe).codeNode, seeds...))
}
