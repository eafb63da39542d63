package sla

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzParse(f *testing.F) {
	fuzztest.RoundTrip(f, Parse, SLA.String, "strong<150ms=1,bounded(30s)<1s=0.7,eventual=0.5", "causal, read-my-writes<1h=1e-9", "bounded(1ns)")
}
