package volume

import (
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// A file in a snapshot needs a number of its own, and an inode's leaves only one bit free.
// But inodes are numbered in runs. So each block of a snapshot's numbers gets a slot when it
// is first seen, and a frozen number is that bit, the slot, and the place in the block.
// Slots last as long as their snapshot and the process, and are not used again.
const (
	frozenBit  meta.Ino = 1 << 63
	blockShift          = 20
	blockMask  meta.Ino = 1<<blockShift - 1
)

func isFrozen(ino meta.Ino) bool { return ino&frozenBit != 0 }

// frozen is an inode in a snapshot. With no snapshot, it is the directory that lists them.
type frozen struct {
	in       ident.Container
	snapshot meta.Snapshot
	ino      meta.Ino
}

func shelfOf(in ident.Container) frozen { return frozen{in: in, ino: meta.TopOf(in)} }

func (z frozen) isShelf() bool { return z.snapshot.ID == 0 }

// to returns another inode of the same snapshot.
func (z frozen) to(ino meta.Ino) frozen {
	z.ino = ino
	return z
}

type frozenNumbers struct {
	mu     sync.Mutex
	last   meta.Ino
	slots  map[frozen]meta.Ino // by the first number of a block
	blocks map[meta.Ino]frozen
}

func (fn *frozenNumbers) of(z frozen) meta.Ino {
	fn.mu.Lock()
	defer fn.mu.Unlock()
	block := z.to(z.ino &^ blockMask)
	slot, known := fn.slots[block]
	if !known {
		if fn.slots == nil {
			fn.slots, fn.blocks = map[frozen]meta.Ino{}, map[meta.Ino]frozen{}
		}
		fn.last++
		slot = frozenBit | fn.last<<blockShift
		fn.slots[block], fn.blocks[slot] = slot, block
	}
	return slot | z.ino&blockMask
}

func (fn *frozenNumbers) find(number meta.Ino) (frozen, bool) {
	fn.mu.Lock()
	defer fn.mu.Unlock()
	block, known := fn.blocks[number&^blockMask]
	return block.to(block.ino | number&blockMask), known
}

// ofTop is of for the top of a snapshot. The first time, it frees the slots of older ones
// that are no longer among the container's.
func (fn *frozenNumbers) ofTop(in ident.Container, s meta.Snapshot, all []meta.Snapshot) meta.Ino {
	top := frozen{in, s, meta.TopOf(in)}
	fn.mu.Lock()
	if _, known := fn.slots[top.to(top.ino&^blockMask)]; !known {
		for block, slot := range fn.slots {
			if block.in == in && !block.isShelf() && block.snapshot.ID < s.ID && !slices.Contains(all, block.snapshot) {
				delete(fn.slots, block)
				delete(fn.blocks, slot)
			}
		}
	}
	fn.mu.Unlock()
	return fn.of(top)
}
