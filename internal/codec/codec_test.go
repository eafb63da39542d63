package codec

import (
	"errors"
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"
)

type sample struct {
	small uint8
	large uint64
	n     int64
	flag  bool
	at    time.Time
	fixed [4]byte
	names []string
}

func (s *sample) code(c *Codec) {
	Uint(c, &s.small)
	Uint(c, &s.large)
	c.Int(&s.n)
	c.Bool(&s.flag)
	c.Time(&s.at)
	c.Fixed(s.fixed[:])
	Slice(c, &s.names, func(name *string, c *Codec) { c.String(name) })
}

func TestOnlyWholeRecordsDecode(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := sample{
			small: rapid.Uint8().Draw(t, "small"), large: rapid.Uint64().Draw(t, "large"),
			n: rapid.Int64().Draw(t, "n"), flag: rapid.Bool().Draw(t, "flag"), fixed: [4]byte{1, 2, 3, 4},
			at: time.Unix(rapid.Int64().Draw(t, "sec"), rapid.Int64Range(0, 1e9-1).Draw(t, "nsec")),
		}
		for _, name := range rapid.SliceOf(rapid.SliceOf(rapid.Byte())).Draw(t, "names") {
			want.names = append(want.names, string(name))
		}
		data := Encode(want.code)
		var got sample
		if err := Decode(data, got.code); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v; want %+v", got, err, want)
		}
		short := data[:rapid.IntRange(0, len(data)-1).Draw(t, "cut")]
		for _, bad := range [][]byte{short, append(data, 0)} {
			if err := Decode(bad, got.code); !errors.Is(err, ErrMalformed) {
				t.Fatalf("%d of %d bytes: got %v", len(bad), len(data), err)
			}
		}
	})
}

func TestNumberTooLargeForItsField(t *testing.T) {
	var small uint8
	if err := Decode([]byte{0x80, 0x02}, func(c *Codec) { Uint(c, &small) }); !errors.Is(err, ErrMalformed) {
		t.Fatalf("256 as a uint8: got %d, %v", small, err)
	}
}
