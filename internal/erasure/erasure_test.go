package erasure

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
)

func noise(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// encode returns all the fragments of data, which claim to be of a blob.
func encode(t *testing.T, c Code, blob chunk.Hash, data []byte) (all []Fragment) {
	t.Helper()
	for i := range uint8(c.Width()) {
		form := Form{c, i}
		raw, err := form.Encode(blob, data)
		if err != nil {
			t.Fatal(err)
		}
		f, err := Parse(raw)
		if err != nil || f.Form != form || !Is(form.Name(blob), raw) || int64(len(raw)) != form.Bytes(int64(len(data))) {
			t.Fatalf("%s of %d bytes reads back as %s, with error %v", form, len(data), f.Form, err)
		}
		all = append(all, f)
	}
	return all
}

// feed returns how many fragments it took to get data, or 0.
func feed(t *testing.T, data []byte, fragments []Fragment) int {
	t.Helper()
	d := Decoder{Blob: chunk.Sum(data)}
	for i, f := range fragments {
		if got, done := d.Add(f); done {
			if !bytes.Equal(got, data) {
				t.Fatal("the decoder returned other bytes")
			}
			return i + 1
		}
	}
	return 0
}

func TestAnyDataFragmentsGiveTheBlob(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, c := range []Code{{2, 1}, {4, 1}, {6, 1}, {3, 2}, {2, 5}, {12, 4}} {
		for _, size := range []int{0, 1, 11, 4096, 70_001} {
			data := noise(1, size)
			all := encode(t, c, chunk.Sum(data), data)
			for range 10 {
				random.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
				if took := feed(t, data, all); took != int(c.Data) {
					t.Fatalf("%s, %d bytes: it took %d fragments", c, size, took)
				}
			}
		}
	}
}

func TestWrongFragmentsOnlyCostOthers(t *testing.T) {
	c, data := Code{3, 2}, noise(1, 1000)
	blob := chunk.Sum(data)
	good, wrong, other := encode(t, c, blob, data), encode(t, c, blob, noise(2, 1000)), encode(t, Code{2, 1}, blob, data)
	for name, test := range map[string]struct {
		fragments []Fragment
		took      int
	}{
		"one wrong":            {[]Fragment{wrong[0], good[1], good[2], good[3]}, 4},
		"two wrong":            {[]Fragment{good[4], wrong[0], wrong[1], good[2], good[3]}, 5},
		"put right":            {[]Fragment{wrong[0], good[1], good[2], good[0]}, 4},
		"too few good":         {[]Fragment{wrong[0], wrong[1], wrong[2], good[3], good[4]}, 0},
		"repeated":             {[]Fragment{good[0], good[0], good[1], good[1]}, 0},
		"codes do not mix":     {[]Fragment{good[0], good[1], other[2]}, 0},
		"whichever code first": {[]Fragment{good[0], other[0], good[1], other[2]}, 4},
	} {
		if took := feed(t, data, test.fragments); took != test.took {
			t.Errorf("%s: it took %d fragments, want %d", name, took, test.took)
		}
	}
}

func TestAFragmentChecksItself(t *testing.T) {
	data, form := noise(1, 100), Form{Code{2, 1}, 2}
	blob := chunk.Sum(data)
	raw, _ := form.Encode(blob, data)
	for i := range raw {
		damaged := slices.Clone(raw)
		damaged[i] ^= 1
		if Is(form.Name(blob), damaged) || Is(form.Name(blob), raw[:i]) {
			t.Fatalf("damage at byte %d went unseen", i)
		}
	}
	if Is(Form{form.Code, 1}.Name(blob), raw) || Is(blob, raw) {
		t.Error("a fragment passed under another name")
	}
	raw[formatAt]++
	sum := chunk.Sum(raw[formatAt:])
	copy(raw, sum[:])
	if _, err := Parse(raw); !errors.Is(err, errNewer) {
		t.Errorf("a newer format gave %v", err)
	}
}

func TestNamesTellTheirForm(t *testing.T) {
	blob := chunk.Sum([]byte("blob"))
	for _, form := range []Form{{}, {Code{2, 1}, 0}, {Code{2, 1}, 2}, {Code{12, 4}, 15}} {
		if got, ok := FormOf(blob, form.Name(blob)); !ok || got != form {
			t.Errorf("%s reads back as %s", form, got)
		}
	}
	for _, name := range []chunk.Hash{chunk.Sum(nil), Form{Code{2, 1}, 3}.Name(blob), Form{Code{1, 1}, 0}.Name(blob)} {
		if form, ok := FormOf(blob, name); ok {
			t.Errorf("a stranger passed for %s", form)
		}
	}
}

// Stored fragments must stay readable, whatever becomes of the library's defaults.
func TestFragmentsNeverChange(t *testing.T) {
	data := noise(1, 1001)
	raw, _ := Form{Code{4, 2}, 5}.Encode(chunk.Sum(data), data)
	if got := chunk.Sum(raw).String(); got != "b7b4a2431f93edd092f18e3094c07dcf6650b554704a89a3af88d7ad439cb98b" {
		t.Errorf("the fragment's hash is %s", got)
	}
}

func BenchmarkEncodeParity(b *testing.B) {
	data := noise(1, 512<<10)
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		_, _ = Form{Code{2, 1}, 2}.Encode(chunk.Hash{}, data)
	}
}
