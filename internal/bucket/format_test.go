package bucket

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk/crypt"
)

func TestOnlyWhatWasSealedOpens(t *testing.T) {
	key, plain := crypt.Key{1}, bytes.Repeat([]byte("legible "), 2*blockBytes/8)
	good, other := seal(key, "0/x", plain), seal(key, "0/x", plain)
	if got, err := unseal(key, "0/x", good, 0, 0); err != nil || !bytes.Equal(got, plain) || bytes.Contains(good, []byte("legible")) {
		t.Fatal(err)
	}
	cases := map[string][]byte{
		"empty":                   nil,
		"cut at a block":          good[:sealedBytes],
		"without its empty block": good[:2*sealedBytes],
		"cut inside a block":      good[:sealedBytes+100],
		"extended":                append(slices.Clone(good), 0),
		"reordered":               slices.Concat(good[sealedBytes:2*sealedBytes], good[:sealedBytes], good[2*sealedBytes:]),
		"mixed with another put":  slices.Concat(good[:sealedBytes], other[sealedBytes:]),
		"of another name":         seal(key, "0/y", plain),
		"of another place":        seal(key, "1/x", plain),
		"of another key":          seal(crypt.Key{2}, "0/x", plain),
	}
	for name, at := range map[string]int{"version": 0, "salt": 5, "content": 100, "later salt": sealedBytes + 5, "tag": len(good) - 1} {
		cases["changed "+name] = slices.Clone(good)
		cases["changed "+name][at]++
	}
	for name, data := range cases {
		for _, wanted := range []int64{0, 3 * sealedBytes} {
			if _, err := unseal(key, "0/x", data, 0, wanted); !errors.Is(err, ErrDamaged) {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}

func FuzzUnseal(f *testing.F) {
	f.Add(seal(crypt.Key{}, "x", []byte("plain")), int64(0), int64(0))
	f.Fuzz(func(t *testing.T, data []byte, first, wanted int64) {
		if plain, err := unseal(crypt.Key{}, "x", data, first, wanted); err == nil && string(plain) != "plain" {
			t.Fatalf("forged %q", plain)
		}
	})
}

var sample = charter{envelope{[16]byte{1}, "wrapped"}, Layout{1, 0}, []seat{{"s3://a", 7}}, []Incarnation{7}}

// FuzzMarker mends the checksum, and seals its input too, to get past both.
func FuzzMarker(f *testing.F) {
	m := marker{sample, 0, sample.seats[0]}
	stored := m.encode(crypt.Key{})
	f.Add(stored[:len(stored)-crc32.Size])
	f.Add(codec.Encode(m.code))
	f.Add(memory{sample, crypt.Key{}, []string{"s3://a"}}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		outer, _ := decodeMarker(binary.LittleEndian.AppendUint32(slices.Clone(data), crc32.Checksum(data, castagnoli)))
		for _, l := range []lockedMarker{outer, {sample.envelope, string(seal(crypt.Key{}, markerName, data))}} {
			if m, err := l.unlock(crypt.Key{}); err == nil && (m.place >= len(m.seats) || !m.layout.fits(len(m.seats))) {
				t.Fatalf("accepted %+v", m)
			}
		}
		if m, err := decodeMemory(data); err == nil && (len(m.addresses) != len(m.seats) || len(m.founders) != len(m.seats)) {
			t.Fatalf("accepted %+v", m)
		}
	})
}

func FuzzAddress(f *testing.F) {
	f.Add("s3://name/a/b?profile=p+q&region=r")
	f.Add("https://[::1]:443/name")
	f.Fuzz(func(t *testing.T, text string) {
		if a, err := ParseAddress(text); err == nil {
			if again, err := ParseAddress(a.String()); again != a {
				t.Fatalf("%q is %#v, and then %#v, %v", text, a, again, err)
			}
		}
	})
}

func FuzzAnswer(f *testing.F) {
	f.Add([]byte("<ListBucketResult><IsTruncated>true</IsTruncated><Contents><Key>r/pb</Key><Size>1</Size></Contents></ListBucketResult>"))
	f.Add([]byte("<Error><Code>SlowDown</Code><Region>r</Region></Error>"))
	f.Fuzz(func(t *testing.T, body []byte) {
		page, _, _ := parseListing(body, "r/", "p", "pa")
		last := "pa"
		for _, e := range page.Entries {
			if e.Name <= last || e.Name[0] != 'p' {
				t.Fatalf("%q follows %q", e.Name, last)
			}
			last = e.Name
		}
		text := parseProblem(answer{status: 400, body: body}).explain(request{}, "").Error()
		if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
			t.Fatalf("%q is not plain text", text)
		}
	})
}

func BenchmarkSeal(b *testing.B) {
	plain := make([]byte, 4<<20)
	b.SetBytes(int64(len(plain)))
	for b.Loop() {
		seal(crypt.Key{}, "x", plain)
	}
}
