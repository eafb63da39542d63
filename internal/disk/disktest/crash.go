package disktest

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
)

const sectorBytes = 512

// Clone returns the disk as the death of a process would leave it: everything
// is there, and what was not synced is still not. It has no hook or failure set.
func (m *Mem) Clone() *Mem {
	m.mu.Lock()
	defer m.mu.Unlock()
	clones := map[*inode]*inode{nil: nil}
	clone := func(n *inode) *inode {
		if _, done := clones[n]; !done {
			clones[n] = &inode{n.live.clone(), n.synced.clone(), maps.Clone(n.dirty)}
		}
		return clones[n]
	}
	c := m.withoutFiles()
	for name, n := range m.names {
		c.names[name] = clone(n)
	}
	for name, n := range m.syncedNames {
		c.syncedNames[name] = clone(n)
	}
	for _, r := range m.renames {
		c.renames = append(c.renames, rename{r.from, r.to, clone(r.inode)})
	}
	return c
}

// Crash returns the disk as a power loss would leave it: what was synced, and
// a part of the rest that rng chooses, in no order. A nil rng keeps only what
// was synced. The result has no hook or failure set, and m carries on.
func (m *Mem) Crash(rng *rand.Rand) *Mem {
	m.mu.Lock()
	defer m.mu.Unlock()
	names := maps.Clone(m.syncedNames)
	for _, r := range m.renames {
		if rng != nil && rng.IntN(2) == 0 {
			r.apply(names)
		}
	}
	c := m.withoutFiles()
	luck := perFile(rng)
	for name, n := range names {
		c.names[name] = newInode(n.survivor(luck(name)))
	}
	c.syncedNames = maps.Clone(c.names)
	return c
}

// perFile makes a file's fate independent of which others there are. A database
// removes its old files in the background, and a seed does not order that.
func perFile(rng *rand.Rand) func(name string) *rand.Rand {
	if rng == nil {
		return func(string) *rand.Rand { return nil }
	}
	seed := rng.Uint64()
	return func(name string) *rand.Rand {
		return rand.New(rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, seed, name))))
	}
}

func (m *Mem) withoutFiles() *Mem {
	c := New()
	c.dirs, c.capacityBytes = maps.Clone(m.dirs), m.capacityBytes
	return c
}

// survivor returns what a power loss leaves of a file.
func (n *inode) survivor(rng *rand.Rand) content {
	c := n.synced.clone()
	if rng == nil {
		return c
	}
	// Losing few pages finds other faults than losing many does.
	lossRate := []float64{0, 0.05, 0.5, 1}[rng.IntN(4)]
	for _, index := range slices.Sorted(maps.Keys(n.dirty)) {
		p := n.live.copyPage(index)
		if rng.Float64() < lossRate {
			old, torn := c.copyPage(index), rng.IntN(2) == 0
			for at := 0; at < pageBytes; at += sectorBytes {
				if !torn || rng.IntN(2) == 0 {
					copy(p[at:at+sectorBytes], old[at:])
				}
			}
		}
		c.pages[index] = p
	}
	low, high := min(c.size, n.live.size), max(c.size, n.live.size)
	c.resize([]int64{c.size, n.live.size, n.live.size, low + rng.Int64N(high-low+1)}[rng.IntN(4)])
	return c
}
