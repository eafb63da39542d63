package blobstore

import (
	"encoding/binary"
	"errors"
	"math"
	"syscall"

	"github.com/fluidfs/fluidfs/chunk"
)

// Verify reads a blob from the disk itself and hashes it. One that fails is condemned,
// as is one that can be read but that a rebuild of the index would not find.
func (s *Store) Verify(h chunk.Hash) error {
	buf, plain := buffers.Get().(*buffer), buffers.Get().(*buffer)
	defer buffers.Put(buf)
	defer buffers.Put(plain)
	return s.read(h, func(e entry) error {
		if !e.damaged && !s.usable(e) {
			return corrupt(h, "its pack is missing")
		}
		// A page in memory would hide what has become of the one on disk.
		s.uncache(e)
		blocks, err := s.readBlocks(buf[:], h, e, 0, len(e.blocks))
		if errors.Is(err, syscall.EIO) {
			return corrupt(h, "the disk cannot read it")
		} else if err != nil {
			return err
		}
		if _, err := decodeBlocks(plain, h, blocks); err != nil {
			return err
		}
		start := buf[:recordHeaderBytes]
		err = s.readPack(start, e.location)
		s.uncache(e)
		if header, ok := parseRecordHeader(start, e.location); err != nil || !ok || header.name != h {
			return s.condemn(h, e.location, errors.Join(corrupt(h, "its record's header is bad"), err))
		}
		return nil
	})
}

func (s *Store) uncache(e entry) {
	if p, file, err := s.acquire(e.pack); err == nil {
		file.Forget(e.offset, e.storedBytes())
		s.release(p)
	}
}

// Bookmark is a place in the packs. The zero value is before the first.
type Bookmark struct{ Pack, Offset uint64 }

// End returns a bookmark that is past every blob so far.
func (s *Store) End() Bookmark {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	return Bookmark{uint64(s.lastPack), math.MaxInt64}
}

// Scrub verifies the blobs between two bookmarks that have a reason to be here, in the order
// of the packs. After each it calls passed, which sets the pace. Damage is no error:
// Lost tells of it.
func (s *Store) Scrub(after, through Bookmark, passed func(at Bookmark, storedBytes int64) error) error {
	if err := s.FindMissing(); err != nil {
		return err
	}
	from := recordKey(location{packID(after.Pack), int64(after.Offset) + 1})
	return s.scanRange([]byte(recordPrefix), from, recordKey(location{packID(through.Pack), int64(through.Offset)}), func(page []pair) error {
		for _, p := range page {
			h, numbers := chunk.Hash(p.value), p.key[len(recordPrefix):]
			at := Bookmark{binary.BigEndian.Uint64(numbers), binary.BigEndian.Uint64(numbers[8:])}
			e, err := s.lookup(h)
			if err != nil {
				return err
			}
			if e.location != (location{packID(at.Pack), int64(at.Offset)}) || e.why == 0 || !s.usable(e) {
				continue
			}
			if err := s.Verify(h); err != nil && !errors.Is(err, ErrCorrupt) && !errors.Is(err, ErrNotFound) {
				return err
			}
			if err := passed(at, e.storedBytes()); err != nil {
				return err
			}
		}
		return nil
	})
}
