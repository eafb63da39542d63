package crypt

import (
	"bytes"
	"errors"
	"flag"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

var (
	seeds   = flag.Int("seeds", 16, "how many runs of power cuts to make")
	testKey = Key{1}
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noise(rng *rand.Rand, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(rng.Uint32()), byte(rng.Uint32())}).Read(data)
	return data
}

func readFile(t *testing.T, d disk.FS, name string) []byte {
	t.Helper()
	data, err := disk.ReadFile(d, name)
	must(t, err)
	return data
}

func wantFile(t *testing.T, d disk.FS, name string, want []byte) {
	t.Helper()
	if got := readFile(t, d, name); !bytes.Equal(got, want) {
		t.Fatalf("%s has %d bytes, want %d; they agree in the first %d", name, len(got), len(want), matching(got, want))
	}
}

// stored returns a file's content, and the same as it is on the disk.
func stored(t *testing.T, name string, size int) (data, raw []byte) {
	mem, data := disktest.New(), noise(rand.New(rand.NewPCG(1, 1)), size)
	must(t, disk.WriteFile(New(mem, testKey), name, data))
	return data, readFile(t, mem, name)
}

func holding(t *testing.T, raw []byte) disk.FS {
	mem := disktest.New()
	must(t, disk.WriteFile(mem, "f", raw))
	return New(mem, testKey)
}

// wantDamage checks that just those blocks are refused, and that the rest read.
func wantDamage(t *testing.T, d disk.FS, data []byte, bad ...int) {
	t.Helper()
	f, err := d.Open("f")
	must(t, err)
	if size, _ := f.Size(); size != int64(len(data)) {
		t.Fatalf("the file has %d bytes, want %d", size, len(data))
	}
	for number, want := range slices.Collect(slices.Chunk(data, blockBytes)) {
		got := make([]byte, len(want))
		n, err := f.ReadAt(got, int64(number*blockBytes))
		if _, refused := errors.AsType[*disk.DamageError](err); refused != slices.Contains(bad, number) ||
			refused && n > 0 || !refused && !bytes.Equal(got, want) {
			t.Fatalf("block %d gives %d bytes and %v; the bad blocks are %v", number, n, err, bad)
		}
	}
}

func TestAFlippedBitIsNeverData(t *testing.T) {
	data, raw := stored(t, "f", 3*blockBytes+100)
	for at := range raw {
		if in := at % pageBytes; in < blockBytes && in%499 != 0 {
			continue
		}
		rotten := slices.Clone(raw)
		rotten[at] ^= 1 << (at % 8)
		if number := at/pageBytes - slots; number >= 0 && number < 3 {
			wantDamage(t, holding(t, rotten), data, number)
		} else { // there are two checkpoints, and each has a copy of the last block
			wantDamage(t, holding(t, rotten), data)
		}
	}
}

func TestPagesBelongToTheirPlace(t *testing.T) {
	data, raw := stored(t, "f", 4*blockBytes)
	_, other := stored(t, "g", len(data))
	at := func(raw []byte, number int64) []byte { return raw[offsetOf(number):][:pageBytes] }
	for name, c := range map[string]struct {
		change func(raw []byte) []byte
		bad    []int
	}{
		"moved":               {func(r []byte) []byte { copy(at(r, 1), at(r, 2)); return r }, []int{1}},
		"from another file":   {func(r []byte) []byte { copy(at(r, 1), at(other, 1)); return r }, []int{1}},
		"zeroed":              {func(r []byte) []byte { clear(at(r, 3)); return r }, []int{3}},
		"cut off":             {func(r []byte) []byte { return r[:offsetOf(2)] }, []int{2, 3}},
		"another file":        {func([]byte) []byte { return other }, []int{0, 1, 2, 3}},
		"without checkpoints": {func(r []byte) []byte { copy(r, other[:offsetOf(1)]); return r }, []int{0}},
	} {
		t.Run(name, func(t *testing.T) { wantDamage(t, holding(t, c.change(slices.Clone(raw))), data, c.bad...) })
	}
}

func TestReadingPastDamage(t *testing.T) {
	data, raw := stored(t, "f", 4*blockBytes)
	raw[offsetOf(1)]++
	raw[offsetOf(3)]++
	f, err := disk.PastDamage(holding(t, raw)).Open("f")
	must(t, err)
	got := make([]byte, len(data)+1)
	if n, err := f.ReadAt(got[10:], 10); n != len(data)-10 || !errors.Is(err, io.EOF) {
		t.Fatalf("read %d bytes: %v", n, err)
	}
	for number := range 4 {
		from, to := max(10, number*blockBytes), (number+1)*blockBytes
		if bytes.Equal(got[from:to], data[from:to]) != (number%2 == 0) || len(trimZeros(got[from:to])) == 0 {
			t.Errorf("block %d begins %x", number, got[from:from+8])
		}
	}
}

func TestNoncesNeverRepeat(t *testing.T) {
	mem, seen := disktest.New(), map[string]string{}
	must(t, disk.WriteFile(New(mem, testKey), "f", make([]byte, 100)))
	for range 3 { // a copy of the directory is restored, and goes the same way
		restored := mem.Crash(nil)
		collect := func() {
			for sealed := range slices.Chunk(readFile(t, restored, "f"), pageBytes) {
				nonce := string(sealed[nonceAt:])
				if was, used := seen[nonce]; used && was != string(sealed) {
					t.Fatalf("nonce %x seals two pages", nonce)
				}
				seen[nonce] = string(sealed)
			}
		}
		f, err := New(watched{restored, collect}, testKey).Open("f")
		must(t, err)
		for range 2 {
			_, err = f.WriteAt(make([]byte, 70*blockBytes), 50)
			must(t, errors.Join(err, f.Sync(), f.Truncate(60)))
		}
	}
	if len(seen) < 3*2*70 {
		t.Fatalf("only %d nonces were used", len(seen))
	}
}

func TestAppendsCostNoSyncsAndLittleSpace(t *testing.T) {
	mem, syncs, rng := disktest.New(), 0, rand.New(rand.NewPCG(1, 1))
	mem.OnSync(func() { syncs++ })
	d := New(mem, testKey)
	f, err := d.Create("f")
	must(t, err)
	f = disk.Padded(d, f, 0)
	var data []byte
	for range 200 {
		record := noise(rng, rng.IntN(20_000))
		_, err := f.WriteAt(record, int64(len(data)))
		must(t, errors.Join(err, f.Sync()))
		data = append(data, record...)
	}
	must(t, f.Close())
	wantFile(t, d, "f", data)
	if raw := readFile(t, mem, "f"); syncs != 200 || len(raw) > len(data)*1012/1000+3*pageBytes {
		t.Fatalf("%d bytes in 200 syncs took %d in %d", len(data), len(raw), syncs)
	}
}

func TestAppendsReadsAndSyncsAtOnce(t *testing.T) {
	mem, data := disktest.New(), noise(rand.New(rand.NewPCG(1, 1)), 200_000)
	f, err := New(mem, testKey).Create("f")
	must(t, errors.Join(err, mem.SyncDir(".")))
	var users sync.WaitGroup
	for seed := range uint64(2) {
		users.Go(func() {
			rng := rand.New(rand.NewPCG(seed, 1))
			for range 30 {
				size, _ := f.Size()
				live := make([]byte, size)
				_, readErr := f.ReadAt(live, 0)
				syncErr := f.Sync()
				kept, err := disk.ReadFile(New(mem.Crash(rng), testKey), "f")
				if err = errors.Join(readErr, syncErr, err); err != nil || !bytes.Equal(live, data[:size]) || !bytes.HasPrefix(kept, live) {
					t.Errorf("of %d bytes, %d are kept: %v", size, matching(kept, data), err)
				}
			}
		})
	}
	for at := 0; at < len(data); at += 500 {
		if _, err := f.WriteAt(data[at:at+500], int64(at)); err != nil {
			t.Error(err)
		}
	}
	users.Wait()
}
