package main

import (
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzMoment(f *testing.F) {
	now := time.Unix(1_700_000_000, 0)
	fuzztest.Decoder(f, 0, func(_ *testing.T, text string) { _, _ = parseMoment(text, now) }, "90m", "2023-03-14 09:15:00")
}
