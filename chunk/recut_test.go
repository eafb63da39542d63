package chunk

import (
	"bytes"
	"math"
	"math/rand/v2"
	"testing"
)

func (m *memory) content(t failer, r Recipe) []byte {
	return m.read(t, NewDraft(m, r), 0, math.MaxInt64)
}

func TestRaggedStretches(t *testing.T) {
	const page, size = 4 << 10, 12 << 20
	m := newMemory()
	whole := m.write(t, Recipe{}, noise(1, size), 0, MaxBytes)
	edit := func(base Recipe, from, to, length, step int) Recipe {
		d := NewDraft(m, base)
		for at := from; at < to; at += step {
			must(t, d.WriteAt(ctx, noise(byte(at/step), length), int64(at)))
			must(t, d.Spill(ctx))
		}
		r, err := d.Recipe(ctx)
		must(t, err)
		return r
	}
	for name, test := range map[string]struct {
		recipe   Recipe
		min, max int64
	}{
		"as written":         {whole, 0, 0},
		"a few pages":        {edit(whole, 0, size, page, 64*page), 0, 0},
		"most of one third":  {edit(whole, 0, size/3, 15*page, 16*page), size / 3, size/3 + MaxBytes},
		"all, up to a limit": {edit(whole, 0, size, 15*page, 16*page), 2 * size / 3, 2*size/3 + MaxBytes},
		"a log of lines":     {edit(Recipe{}, 0, 30_000, 100, 100), 30_000, 30_000},
		"a short log":        {edit(Recipe{}, 0, 3_000, 100, 100), 0, 0},
	} {
		ragged, next, err := test.recipe.Ragged(ctx, m, 0, size/2)
		var total int64
		for _, p := range ragged {
			total += p.Length
		}
		if stopped := next < test.recipe.Size(); err != nil || total < test.min || total > test.max || stopped != (total > size/2) {
			t.Errorf("%s: %d bytes are ragged, up to %d (%v)", name, total, next, err)
		}
	}
}

func TestADraftFollowsEdits(t *testing.T) {
	for seed := range uint64(60) {
		m, rng := newMemory(), rand.New(rand.NewPCG(seed, 0))
		edit := func(base Recipe, count int) Recipe {
			d := NewDraft(m, base)
			for range count {
				switch at := rng.Int64N(6000); rng.IntN(100) {
				case 0:
					must(t, d.Truncate(ctx, 4000+at/3))
				case 1, 2:
					must(t, d.Paste(ctx, Extent{Length: rng.Int64N(50)}, at))
				default: // few contents, so that equal extents and nodes turn up in other places
					must(t, d.WriteAt(ctx, noise(byte(rng.IntN(2)), 4), at&^3))
					must(t, d.Spill(ctx))
				}
			}
			r, err := d.Recipe(ctx)
			must(t, err)
			return r
		}
		from := edit(Recipe{}, rng.IntN(1500))
		to := edit(from, rng.IntN(20))
		d := NewDraft(m, m.write(t, Recipe{}, m.content(t, from), 0, MaxBytes))
		must(t, d.Follow(ctx, from, to))
		if !bytes.Equal(m.read(t, d, 0, math.MaxInt64), m.content(t, to)) {
			t.Fatalf("seed %d: the draft differs", seed)
		}
		if len(d.patches) > 100 {
			t.Fatalf("seed %d: %d patches for a few edits", seed, len(d.patches))
		}
	}
}
