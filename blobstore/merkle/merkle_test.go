package merkle

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, fs disk.FS, members ...chunk.Hash) *Set {
	db, err := kv.Open(fs, "db", kv.Options{})
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	s, err := Open(db, []byte("set"))
	must(t, err)
	must(t, s.Add(slices.Clone(members)))
	return s
}

func hashes(seed byte, count int) []chunk.Hash {
	rng, all := rand.NewChaCha8([32]byte{seed}), make([]chunk.Hash, count)
	for i := range all {
		_, _ = rng.Read(all[i][:])
	}
	return all
}

// wantLacking compares two sets, and returns what that cost.
func wantLacking(t testing.TB, ours, theirs *Set, want []chunk.Hash) (exchangedBytes, steps int) {
	t.Helper()
	var got []chunk.Hash
	for c := ours.Compare(); !c.Done(); steps++ {
		lacking, err := c.Step(func(paths []Path) (branches [][]byte, _ error) {
			if len(paths) > MaxPaths {
				t.Fatalf("a step asks for %d paths", len(paths))
			}
			for _, p := range paths {
				branch, err := theirs.Branch(p)
				must(t, err)
				branches, exchangedBytes = append(branches, branch), exchangedBytes+len(p)+len(branch)
			}
			return branches, nil
		})
		must(t, err)
		got = append(got, lacking...)
	}
	sorted := func(hs []chunk.Hash) []chunk.Hash {
		return slices.SortedFunc(slices.Values(hs), func(a, b chunk.Hash) int { return bytes.Compare(a[:], b[:]) })
	}
	if !slices.Equal(sorted(got), sorted(want)) {
		t.Fatalf("found %d lacking, which are not the %d that are", len(got), len(want))
	}
	return exchangedBytes, steps
}

// cost returns what it takes to find some members among others that two sets share.
func cost(t testing.TB, shared, differing int) (exchangedBytes, steps int) {
	mem, extra := disktest.New(), hashes(1, differing)
	ours := open(t, mem, hashes(0, shared)...)
	must(t, ours.db.Close()) // so that no compaction is under way
	ours, theirs := open(t, mem.Clone()), open(t, mem, extra...)
	exchangedBytes, steps = wantLacking(t, ours, theirs, extra)
	if must(t, ours.Add(extra)); ours.Digest() != theirs.Digest() {
		t.Fatal("equal sets have different digests")
	}
	return exchangedBytes, steps
}

func TestTheCostFollowsTheDifferenceAndNotTheSet(t *testing.T) {
	small, _ := cost(t, 400, 10)
	large, _ := cost(t, 20_000, 10)
	few, _ := cost(t, 400, 1)
	if large > 3*small || small < 3*few {
		t.Fatalf("the costs are %d, %d and %d bytes", few, small, large)
	}
}

func TestAComparisonFindsJustWhatIsLacking(t *testing.T) {
	for seed := range byte(12) {
		rng := rand.New(rand.NewPCG(uint64(seed), 0))
		all := hashes(seed, 1+rng.IntN(1<<seed))
		for i := range all[:rng.IntN(len(all))/8] { // a deep subtree
			copy(all[i][:], all[0][:rng.IntN(20)])
		}
		a, b := rng.IntN(len(all)), rng.IntN(len(all))
		a, b = min(a, b), max(a, b)
		left, right := open(t, disktest.New(), all[:b]...), open(t, disktest.New(), slices.Concat(all[a:], all[a:])...)
		wantLacking(t, left, right, all[b:])
		wantLacking(t, right, left, all[:a])
		wantLacking(t, open(t, disktest.New()), left, all[:b])
		if left.Digest() == right.Digest() {
			t.Fatalf("seed %d: different sets have one digest", seed)
		}
	}
}

func TestACrashLeavesWholeAdds(t *testing.T) {
	mem, rng, all := disktest.New(), rand.New(rand.NewPCG(1, 0)), hashes(1, 400)
	s, empty := open(t, mem), open(t, disktest.New())
	added, synced := map[uint64]int{0: 0}, 0 // by digest
	for end := 40; end <= len(all); end += 40 {
		must(t, s.Add(slices.Clone(all[end-40:end])))
		if added[s.Digest()] = end; rng.IntN(3) == 0 {
			must(t, s.db.Sync())
			synced = end
		}
		left := open(t, mem.Crash(rng))
		count, known := added[left.Digest()]
		if !known || count < synced {
			t.Fatalf("%d of %d synced members are left, and known is %t", count, synced, known)
		}
		wantLacking(t, empty, left, all[:count])
		wantLacking(t, left, s, all[count:end])
	}
}

func TestNonsenseIsRefused(t *testing.T) {
	s := open(t, disktest.New(), hashes(1, 100)...)
	for _, p := range []Path{{fanout}, make(Path, maxDepth+1)} {
		if _, err := s.Branch(p); !errors.Is(err, codec.ErrMalformed) {
			t.Errorf("path %v: %v", p, err)
		}
	}
	root, err := s.Branch(nil)
	must(t, err)
	for i, answers := range [][][]byte{nil, {root, root}, {root[:9]}, {append([]byte{branchFormat + 1}, root[1:]...)}} {
		c := s.Compare()
		if _, err := c.Step(func([]Path) ([][]byte, error) { return answers, nil }); !errors.Is(err, codec.ErrMalformed) || c.Done() {
			t.Errorf("answer %d: %v", i, err)
		}
	}
}

func BenchmarkAdd(b *testing.B) {
	s, all := open(b, disktest.New()), hashes(1, b.N)
	b.ResetTimer()
	for batch := range slices.Chunk(all, 8192) {
		must(b, s.Add(batch))
	}
}

func BenchmarkCompare(b *testing.B) {
	for _, size := range [][2]int{{1000, 10}, {100_000, 10}, {100_000, 100}} {
		b.Run(fmt.Sprintf("%d in %d", size[1], size[0]), func(b *testing.B) {
			for b.Loop() {
				exchangedBytes, steps := cost(b, size[0], size[1])
				b.ReportMetric(float64(exchangedBytes), "exchanged-B")
				b.ReportMetric(float64(steps), "steps")
			}
		})
	}
}
