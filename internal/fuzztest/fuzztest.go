// Package fuzztest holds every decoder to the same rules: no input makes it panic or
// allocate out of proportion, and what it accepts survives a round trip.
package fuzztest

import (
	"bytes"
	"runtime/metrics"
	"testing"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// A call may allocate this much in all, garbage included.
const (
	baseBytes    = 1 << 20
	bytesPerByte = 256
)

// Input is what a decoder reads.
type Input interface{ string | []byte }

// Bound fails the test if call allocates more than inputBytes justify. A decoder with a
// documented limit of its own gives that as extraBytes. It may make the call twice.
func Bound(t *testing.T, inputBytes, extraBytes int, call func()) {
	t.Helper()
	limit := uint64(baseBytes + extraBytes + bytesPerByte*inputBytes)
	if allocatedBy(call) <= limit {
		return
	}
	// The first call in a process also pays for tables and pools.
	if used := allocatedBy(call); used > limit {
		t.Fatalf("an input of %d bytes allocated %d, over the limit of %d", inputBytes, used, limit)
	}
}

func allocatedBy(call func()) (sizeBytes uint64) {
	total := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(total)
	before := total[0].Value.Uint64()
	call()
	metrics.Read(total)
	return total[0].Value.Uint64() - before
}

// Decoder fuzzes a function that has no inverse, within Bound.
func Decoder[I Input](f *testing.F, extraBytes int, decode func(*testing.T, I), seeds ...I) {
	for _, seed := range seeds {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input I) {
		Bound(t, len(input), extraBytes, func() { decode(t, input) })
	})
}

// RoundTrip fuzzes a decoder with its encoder. The seeds must be good inputs.
func RoundTrip[I Input, T any](f *testing.F, decode func(I) (T, error), encode func(T) I, seeds ...I) {
	for _, seed := range seeds {
		if _, err := decode(seed); err != nil {
			f.Fatalf("the seed %q: %v", seed, err)
		}
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input I) { roundTrip(t, input, decode, encode) })
}

// roundTrip lets a value have several spellings, but its encoder's must be stable.
func roundTrip[I Input, T any](t *testing.T, input I, decode func(I) (T, error), encode func(T) I) {
	var value T
	var err error
	if Bound(t, len(input), 0, func() { value, err = decode(input) }); err != nil {
		return
	}
	first := encode(value)
	if value, err = decode(first); err != nil {
		t.Fatalf("%T: %q is accepted, and written as %q, which is not: %v", value, input, first, err)
	}
	if second := encode(value); !bytes.Equal([]byte(first), []byte(second)) {
		t.Fatalf("%T: %q is written as %q, and that as %q", value, input, first, second)
	}
}

// Record is one kind of codec record, for Records.
type Record struct {
	seeds [][]byte
	check func(*testing.T, []byte)
}

// Of describes a record by its list of fields. With no seeds it starts from the zero value.
func Of[T any](fields func(*T, *codec.Codec), seeds ...T) (r Record) {
	encode := func(v T) []byte { return codec.Encode(func(c *codec.Codec) { fields(&v, c) }) }
	decode := func(data []byte) (v T, err error) {
		err = codec.Decode(data, func(c *codec.Codec) { fields(&v, c) })
		return v, err
	}
	if len(seeds) == 0 {
		seeds = make([]T, 1)
	}
	for _, seed := range seeds {
		r.seeds = append(r.seeds, encode(seed))
	}
	r.check = func(t *testing.T, data []byte) { roundTrip(t, data, decode, encode) }
	return r
}

// Records is RoundTrip for all of a package's records: each is given every input.
func Records(f *testing.F, records ...Record) {
	for _, r := range records {
		for _, seed := range r.seeds {
			f.Add(seed)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, r := range records {
			r.check(t, data)
		}
	})
}
