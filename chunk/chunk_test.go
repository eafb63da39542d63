package chunk

import (
	"bytes"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/internal/codec"
)

var (
	ctx     = context.Background()
	errFull = errors.New("full")
)

// memory is a blob store that counts its traffic.
type memory struct {
	blobs    map[Hash][]byte
	putBytes int
	gets     int
	full     bool
}

func newMemory() *memory { return &memory{blobs: map[Hash][]byte{}} }

func (m *memory) Put(_ context.Context, data []byte) (Hash, error) {
	if m.full {
		return Hash{}, errFull
	}
	m.putBytes += len(data)
	m.blobs[Sum(data)] = slices.Clone(data)
	return Sum(data), nil
}

func (m *memory) Get(_ context.Context, h Hash) ([]byte, error) {
	m.gets++
	if data, ok := m.blobs[h]; ok {
		return data, nil
	}
	return nil, errors.New("no such blob")
}

type failer interface{ Fatalf(string, ...any) }

func must(t failer, err error) {
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func noise(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func (m *memory) read(t failer, d *Draft, from, to int64) (data []byte) {
	must(t, d.Walk(ctx, from, to, func(p Piece) bool {
		if p.At != from+int64(len(data)) || p.Length <= 0 {
			t.Fatalf("piece %+v after %d bytes from %d", p.Extent, len(data), from)
		}
		switch {
		case p.Bytes != nil:
			data = append(data, p.Bytes...)
		case p.IsHole():
			data = append(data, make([]byte, p.Length)...)
		default:
			data = append(data, m.blobs[p.Blob][p.Offset:][:p.Length]...)
			if got, want := p.BlobBytes(), int64(len(m.blobs[p.Blob])); got != want {
				t.Fatalf("an extent says that its blob has %d bytes, and it has %d", got, want)
			}
		}
		return true
	}))
	return data
}

func (m *memory) write(t failer, base Recipe, data []byte, at int64, stepBytes int) Recipe {
	d := NewDraft(m, base)
	for part := range slices.Chunk(data, stepBytes) {
		must(t, d.WriteAt(ctx, part, at))
		at += int64(len(part))
		if d.MemoryBytes() > 3*MaxBytes {
			t.Fatalf("a stream holds %d bytes of memory", d.MemoryBytes())
		}
	}
	r, err := d.Recipe(ctx)
	must(t, err)
	return r
}

func (m *memory) needs(t failer, r, old Recipe) map[Hash]bool {
	set := map[Hash]bool{}
	must(t, r.Blobs(ctx, m, old, func(h Hash, _ int64) error { set[h] = true; return nil }))
	return set
}

func TestDraftAgainstASlice(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const span = 6000
		m, want := newMemory(), []byte{}
		d, old := NewDraft(m, Recipe{}), Recipe{}
		lay := func(data []byte, at int) {
			want = append(want, make([]byte, max(0, at+len(data)-len(want)))...)
			copy(want[at:], data)
		}
		offset := rapid.IntRange(0, span)
		t.Repeat(map[string]func(*rapid.T){
			"scatter": func(t *rapid.T) { // enough small writes make a deep tree
				rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
				for range rapid.IntRange(1, 700).Draw(t, "writes") {
					data, at := noise(byte(rng.Int()), 1+rng.IntN(5)), rng.IntN(span)
					m.full = rng.IntN(50) == 0
					if err := d.WriteAt(ctx, data, int64(at)); err == nil {
						lay(data, at)
					} else if !m.full {
						t.Fatal(err)
					}
				}
				m.full = false
			},
			"write": func(t *rapid.T) {
				data, at := noise(1, rapid.IntRange(1, 900).Draw(t, "length")), offset.Draw(t, "at")
				must(t, d.WriteAt(ctx, data, int64(at)))
				lay(data, at)
			},
			"punch": func(t *rapid.T) {
				length, at := rapid.IntRange(1, 900).Draw(t, "length"), offset.Draw(t, "at")
				must(t, d.Paste(ctx, Extent{Length: int64(length)}, int64(at)))
				lay(make([]byte, length), at)
			},
			"truncate": func(t *rapid.T) {
				size := offset.Draw(t, "size")
				must(t, d.Truncate(ctx, int64(size)))
				lay(nil, size)
				want = want[:size]
			},
			"publish": func(t *rapid.T) {
				r, err := d.Recipe(ctx)
				must(t, err)
				var decoded Recipe
				must(t, codec.Decode(codec.Encode(r.Code), decoded.Code))
				before, added := m.needs(t, old, Recipe{}), m.needs(t, r, old)
				for h := range m.needs(t, r, Recipe{}) {
					if !before[h] && !added[h] {
						t.Fatalf("blob %s is new, and was not listed", h)
					}
				}
				d, old = NewDraft(m, decoded), r
			},
			"": func(t *rapid.T) {
				from := min(offset.Draw(t, "from"), len(want))
				if d.Size() != int64(len(want)) || !bytes.Equal(m.read(t, d, int64(from), math.MaxInt64), want[from:]) {
					t.Fatalf("wrong content from %d: size %d, want %d", from, d.Size(), len(want))
				}
			},
		})
	})
}

// Nodes that cut or name blobs differently would share none.
func TestCutPointsAreFixed(t *testing.T) {
	m, data := newMemory(), noise(7, 3<<20)
	for _, stepBytes := range []int{4096, 100_003, MaxBytes} {
		var lengths []int64
		r := m.write(t, Recipe{}, data, 0, stepBytes)
		for _, p := range r.parts {
			lengths = append(lengths, p.Length)
		}
		const first = "e6bc5cf41aad3eb4ef8027bf68d3267c28d9dd97c78b7d34752f6f97cc46e954"
		want := []int64{446704, 816469, 404387, 399274, 398598, 501114, 179182}
		if !slices.Equal(lengths, want) || r.parts[0].Blob.String() != first {
			t.Errorf("in writes of %d bytes: blobs of %v, from %s", stepBytes, lengths, r.parts[0].Blob)
		}
	}
}

func TestShiftedContentSharesBlobs(t *testing.T) {
	m, data := newMemory(), noise(2, 16<<20)
	m.write(t, Recipe{}, data, 0, 128<<10)
	before := len(m.blobs)
	r := m.write(t, Recipe{}, append([]byte{'!'}, data...), 0, 128<<10)
	if added := len(m.blobs) - before; added > 2 {
		t.Errorf("one byte in front made %d new blobs", added)
	}
	if got := m.read(t, NewDraft(m, r), 1, r.Size()); !bytes.Equal(got, data) {
		t.Error("wrong content")
	}
}

func TestEditOfALongFileCostsLittle(t *testing.T) {
	m := newMemory()
	blob, _ := m.Put(ctx, noise(3, MaxBytes))
	d := NewDraft(m, Recipe{})
	for at := int64(0); at < 32<<30; at += MaxBytes - 1 {
		must(t, d.Paste(ctx, Extent{Blob: blob, Offset: at % 2, Length: MaxBytes - 1, Rest: 1 - at%2}, at))
	}
	long, err := d.Recipe(ctx)
	must(t, err)

	m.putBytes, m.gets = 0, 0
	edited := m.write(t, long, noise(4, 4096), 20<<30, 4096)
	added := m.needs(t, edited, long)
	if size := len(codec.Encode(edited.Code)); m.putBytes > 10<<10 || size > 1500 || len(added) > 8 || m.gets > 20 {
		t.Errorf("a 4 KiB edit stored %d bytes in %d blobs, read %d nodes, and has a recipe of %d bytes",
			m.putBytes, len(added), m.gets, size)
	}
}

func TestHolesTakeNoSpace(t *testing.T) {
	m := newMemory()
	r := m.write(t, Recipe{}, []byte("end"), 1<<50, 3)
	if r.Size() != 1<<50+3 || r.DataBytes() != 3 || m.putBytes != 3 {
		t.Errorf("size %d, data %d, stored %d", r.Size(), r.DataBytes(), m.putBytes)
	}
}

func BenchmarkSequentialWrite(b *testing.B) {
	data, d := noise(5, 8<<20), NewDraft(discard{}, Recipe{})
	b.SetBytes(MaxBytes)
	for at := 0; b.Loop(); at = (at + MaxBytes) % len(data) {
		must(b, d.WriteAt(ctx, data[at:][:MaxBytes], d.Size()))
		if len(d.patches) > maxPatches/2 {
			must(b, d.Truncate(ctx, 0))
		}
	}
}

type discard struct{ Getter }

func (discard) Put(_ context.Context, data []byte) (Hash, error) { return Sum(data), nil }
