package hc

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// Histories are grown as lists of terms, and compared entry by entry.
func TestLineagesShowWhereHistoriesPart(t *testing.T) {
	type history struct {
		terms   []uint64
		lineage lineage
		forks   int
	}
	rng := rand.New(rand.NewPCG(1, 0))
	all := []history{{terms: make([]uint64, 5)}}
	for generation := uint64(1); generation < 100; generation++ {
		parent := all[max(0, len(all)-1-rng.IntN(3))]
		base := len(parent.terms) - rng.IntN(4)
		all = append(all, history{
			terms:   append(slices.Clone(parent.terms[:base]), slices.Repeat([]uint64{generation}, 5)...),
			lineage: parent.lineage.with(fork{generation: generation, base: position{index: uint64(base)}}),
			forks:   parent.forks + 1,
		})
	}
	if all[len(all)-1].forks <= maxForks {
		t.Fatal("no lineage was shortened")
	}
	for i, a := range all {
		for _, b := range all[:i] {
			var same uint64
			for int(same) < min(len(a.terms), len(b.terms)) && a.terms[same] == b.terms[same] {
				same++
			}
			if got := a.lineage.shared(b.lineage); got > same || got < same && max(a.forks, b.forks) <= maxForks {
				t.Fatalf("%v and %v share %d entries, not %d", a.lineage, b.lineage, same, got)
			}
		}
	}
}
