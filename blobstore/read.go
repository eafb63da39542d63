package blobstore

import (
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/fluidfs/fluidfs/chunk"
)

// Get returns a blob's bytes.
func (s *Store) Get(h chunk.Hash) (data []byte, err error) {
	err = s.read(h, func(e entry) error {
		data = make([]byte, e.bytes)
		return s.readRange(h, e, data, 0)
	})
	if err != nil {
		return nil, err
	}
	return data, nil
}

// ReadAt fills p with a blob's bytes from off, or fails. It reads only the
// blocks that hold them, so the good parts of a damaged blob stay readable.
func (s *Store) ReadAt(h chunk.Hash, p []byte, off int64) error {
	return s.read(h, func(e entry) error {
		if off < 0 || off > e.bytes-int64(len(p)) {
			return fmt.Errorf("read %d bytes at %d of blob %s, which has %d: %w", len(p), off, h, e.bytes, io.ErrUnexpectedEOF)
		}
		if len(p) > streamBytes {
			s.forgetRead(e)
		}
		return s.readRange(h, e, p, off)
	})
}

// read runs attempt on a blob's entry. It holds no lock, so the record may be
// moved or evicted under it: only a record that is still the blob's is damaged.
func (s *Store) read(h chunk.Hash, attempt func(entry) error) error {
	e, err := s.lookup(h)
	for err == nil {
		if !e.exists() {
			return fmt.Errorf("%w: %s", ErrNotFound, h)
		}
		failure, tried := attempt(e), e.location
		if !errors.Is(failure, ErrCorrupt) {
			return failure
		}
		if e, err = s.lookup(h); err == nil && e.location == tried {
			if !e.damaged {
				failure = errors.Join(failure, s.condemn(h, tried, failure))
			}
			return failure
		}
	}
	return err
}

// condemn notes that a record is damaged, so that the blob is stored afresh.
// The entry stays, for its reasons and its good blocks.
func (s *Store) condemn(h chunk.Hash, at location, cause error) error {
	return s.update(h, func(old entry) error {
		if old.location == at && !old.damaged {
			s.logDamage(at, cause)
			e := old
			e.damaged = true
			s.amend(h, old, e)
			s.tellOfDamage()
		}
		return nil
	})
}

func (s *Store) logDamage(at location, cause error) {
	s.log.Warn("a stored blob is damaged: check the disk", "pack", at.pack.fileName(), "offset", at.offset, "cause", cause)
}

func (s *Store) readRange(h chunk.Hash, e entry, p []byte, off int64) error {
	if len(p) == 0 {
		return nil
	}
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	first, end := int(off/blockBytes), blocksFor(off+int64(len(p)))
	blocks, err := s.readBlocks(buf[:], h, e, first, end)
	if err != nil {
		return err
	}
	for i := first; i < end; i++ {
		start := int64(i) * blockBytes
		n, ok := copyFromBlock(p, blocks[:e.blocks[i]], int(off-start), int(min(blockBytes, e.bytes-start)))
		if !ok {
			return corrupt(h, "its blocks are malformed")
		}
		p, off, blocks = p[n:], off+int64(n), blocks[e.blocks[i]:]
	}
	return nil
}

// copyFromBlock copies into p what follows skip of a block's size bytes.
func copyFromBlock(p, block []byte, skip, size int) (n int, ok bool) {
	if skip == 0 && len(p) >= size {
		n, ok = decodeBlock(p[:size], block)
		return n, ok && n == size
	}
	plain := block[blockHeaderBytes:]
	if block[4] != encodingRaw {
		scratch := blockBuffers.Get().(*[blockBytes]byte)
		defer blockBuffers.Put(scratch)
		if n, ok = decodeBlock(scratch[:], block); !ok {
			return 0, false
		}
		plain = scratch[:n]
	}
	if len(plain) != size {
		return 0, false
	}
	return copy(p, plain[skip:]), true
}

// readBlocks reads a blob's blocks from first up to end into buf, and checks
// them. With ErrCorrupt it still returns what it found.
func (s *Store) readBlocks(buf []byte, h chunk.Hash, e entry, first, end int) ([]byte, error) {
	blocks := buf[:sum(e.blocks[first:end])]
	switch err := s.readPack(blocks, location{e.pack, e.offset + recordHeaderBytes + sum(e.blocks[:first])}); {
	case errors.Is(err, io.EOF), errors.Is(err, fs.ErrNotExist):
		return blocks, corrupt(h, "its pack is short or missing")
	case err != nil:
		return nil, fmt.Errorf("read blob %s: %w", h, err)
	}
	return blocks, checkBlocks(h, first, e.blocks[first:end], blocks)
}
