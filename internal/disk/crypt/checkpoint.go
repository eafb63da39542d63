package crypt

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/disk"
)

// To add a byte to a block is to write its whole page again, and a page that a
// power loss tears cannot be read at all. So a sync also stores a checkpoint,
// with a copy of the block in which the next append will land. A write to any
// other synced block first makes a checkpoint of that one.
//
// Checkpoints take turns in the two slots, so the last durable one is never
// written over. A block that cannot be read is then one of three things:
//
//   - below the floor: rot, for it was synced and has not been written since;
//   - one that a slot has a copy of: torn, and it holds that copy;
//   - any other: torn, and it holds zeros, as a lost write leaves on a plain disk.
type checkpoint struct {
	serial int32
	size   int64
	floor  int64
	guard  int64 // the number of the block in copy
	copy   *page
	top    int64 // not stored: the blocks above it had only zeros
}

// next returns the same checkpoint, for the other slot.
func (c checkpoint) next(size int64) checkpoint {
	c.serial, c.size = c.serial+1, size
	return c
}

// covers reports whether the blocks from first up to end could be torn with no
// loss of what was synced with c.
func (c *checkpoint) covers(first, end int64) bool {
	return first > c.top || first == c.guard && (first == c.top || end == first+1)
}

func (f *file) mayTear(first, end int64) bool {
	return f.durable.covers(first, end) && (f.syncing == nil || f.syncing.covers(first, end))
}

func (p pages) save(c checkpoint) error {
	slot := int64(c.serial&1) - slots
	_, err := p.write(slot, slot+1, func(_ int64, pg *page) error {
		*pg = *c.copy
		pg.setSize(c.size)
		binary.LittleEndian.PutUint32(pg[serialAt:], uint32(c.serial))
		binary.LittleEndian.PutUint32(pg[floorAt:], uint32(c.floor))
		binary.LittleEndian.PutUint32(pg[guardAt:], uint32(c.guard))
		return nil
	})
	return err
}

// checkpoints returns those that can be read, the newest first.
func (p pages) checkpoints() (found []checkpoint, err error) {
	err = p.read(-slots, 0, func(_ int64, pg *page) error {
		if pg != nil {
			field := func(at int) int32 { return int32(binary.LittleEndian.Uint32(pg[at:])) }
			found = append(found, checkpoint{
				serial: field(serialAt), size: pg.size(), floor: int64(field(floorAt)), guard: int64(field(guardAt)), copy: new(*pg),
			})
		}
		return nil
	})
	if len(found) == slots && found[1].serial-found[0].serial > 0 {
		found[0], found[1] = found[1], found[0]
	}
	return found, err
}

func (f *file) Sync() error {
	defer f.lockAll()()
	if err := f.settle(); err != nil {
		return err
	}
	if !f.dirty {
		return f.flush()
	}
	return f.checkpoint(f.end/blockBytes, func() error {
		f.mu.Unlock()
		defer f.mu.Lock()
		return f.pages.raw.Sync()
	})
}

// protect sees to it that a block may be torn. The caller holds both locks.
func (f *file) protect(number int64) error {
	if err := f.settle(); err != nil || f.mayTear(number, number+1) {
		return err
	}
	return f.checkpoint(number, f.pages.raw.Sync)
}

// checkpoint syncs the file, with a copy of one block. The caller holds both
// locks, of which sync may let go of mu.
func (f *file) checkpoint(guard int64, sync func() error) error {
	c := f.durable.next(f.size)
	c.floor, c.guard, c.top, c.copy = min(c.floor, guard), guard, f.end/blockBytes, new(page)
	if err := f.fetch(guard, c.copy); err != nil {
		return err
	}
	// The slot has its space, but not on a file system that copies on write.
	if err := f.pages.save(c); err != nil {
		return fmt.Errorf("%w: %w", disk.ErrSyncNotBegun, err)
	}
	f.syncing, f.dirty = &c, false
	err := sync()
	if f.syncing = nil; err != nil {
		return f.afterFailedSync(err)
	}
	// Only now is it true that the blocks below the copy are durable. If word of
	// that is lost, the worst is that rot in them passes for a tear.
	c.floor = guard
	f.durable = c
	_ = f.pages.save(c.next(c.size))
	return nil
}

func (f *file) flush() error {
	if err := f.pages.raw.Sync(); err != nil {
		return f.afterFailedSync(err)
	}
	return nil
}

// afterFailedSync writes again all that the sync was to store. The kernel no
// longer means to, and the next checkpoint would vouch for it.
func (f *file) afterFailedSync(cause error) error {
	f.dirty = true
	if err := errors.Join(f.pages.rewrite(-slots, 0), f.pages.rewrite(f.durable.floor, blocksIn(f.size))); err != nil {
		_ = f.fail(err)
	}
	return cause
}
