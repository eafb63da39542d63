package gossip

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/meta"
)

func FuzzMessage(f *testing.F) {
	op := meta.Op{Seq: 1, Ahead: true, Eventual: true, Change: &meta.Create{Dir: meta.Root, Name: "f"}}
	seed := message{index: []mark{{}}, pages: []page{{
		container: 1, summary: pool.Summary{Vector: pool.Vector{2: 1}}, ops: []pool.Entry{{Origin: 2, Op: op}}, parcel: []byte("parcel"),
	}}}
	fuzztest.RoundTrip(f, decode, func(m message) []byte { return m.encode() }, seed.encode())
}
