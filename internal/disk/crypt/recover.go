package crypt

import (
	"errors"
	"io"
)

// load finds a file's size and its newest checkpoint. It writes nothing.
func (f *file) load() error {
	rawBytes, err := f.pages.raw.Size()
	if err != nil {
		return err
	}
	found, err := f.pages.checkpoints()
	if err != nil {
		return err
	}
	blocks := max(0, (rawBytes+pageBytes-1)/pageBytes-slots)
	lastIsWhole := false
	err = f.pages.read(max(0, blocks-1), blocks, func(number int64, pg *page) error {
		if f.size, lastIsWhole = number*blockBytes, pg != nil; lastIsWhole {
			f.size = pg.size()
		}
		return nil
	})
	if err != nil {
		return err
	}
	if len(found) > 0 {
		f.durable, f.size = found[0], max(f.size, found[0].size)
		return nil
	}

	// The second slot is first written when the first is durable. If it has been,
	// both have rotted, or the file is another's: then nothing passes for a tear.
	f.durable = checkpoint{serial: none, guard: none, copy: new(page)}
	second := make([]byte, pageBytes)
	if _, err := f.pages.raw.ReadAt(second, offsetOf(-1)); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if len(trimZeros(second)) > 0 {
		if !lastIsWhole {
			f.size = max(1, blocks) * blockBytes
		}
		f.durable.floor = f.size / blockBytes
	}
	return nil
}

// beforeTear returns what a torn block holds.
func (f *file) beforeTear(number int64) (*page, error) {
	found, err := f.pages.checkpoints()
	for _, c := range found {
		if c.guard == number {
			clear(c.copy.block()[min(blockBytes, max(0, f.size-number*blockBytes)):])
			return c.copy, err
		}
	}
	return new(page), err
}

// settle comes before the first change to a file that was opened. It mends the
// torn blocks, and syncs: the last process may have died before it did, and
// until then there is no telling which slot is safe to write over. The caller
// holds both locks.
func (f *file) settle() error {
	if f.settled || f.err != nil {
		return f.err
	}
	// The block that has a copy counts as written even if the write was lost, or a
	// later tear would bring that back.
	f.end = min(f.size, max(f.durable.floor, f.durable.guard)*blockBytes)
	err := f.pages.read(f.durable.floor, blocksIn(f.size), func(number int64, pg *page) (err error) {
		if pg == nil {
			if pg, err = f.beforeTear(number); err != nil {
				return err
			}
			_, err = f.writeBlocks(number, number+1, f.size, func(_ int64, mended *page) error {
				*mended = *pg
				return nil
			})
		}
		if data := trimZeros(pg.block()); len(data) > 0 {
			f.end = max(f.end, number*blockBytes+int64(len(data)))
		}
		return err
	})
	if err == nil {
		err = f.flush()
	}
	f.durable.top, f.settled = f.end/blockBytes, err == nil
	return err
}
