package blobstore

import (
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
)

// A pack is sealed once it has grown this large. Eviction takes whole packs,
// so those that it is likely to take are a fraction of the cache.
const (
	maxPackBytes  = 64 << 20
	minPackBytes  = 256 << 10
	packsPerCache = 16
)

// Put stores data, of which it keeps no part, and returns its name. A blob that
// is here already only gains why, as by Mark, unless its copy is bad. The bytes
// survive the death of the process at once, and a power loss after Sync.
func (s *Store) Put(data []byte, why Reason) (chunk.Hash, error) {
	if len(data) > chunk.MaxBytes {
		return chunk.Hash{}, fmt.Errorf("a blob of %d bytes is over the limit of %d", len(data), chunk.MaxBytes)
	}
	h := chunk.Sum(data)
	return h, s.put(h, len(data), why, func(record []byte) []byte { return appendBlocks(record, h, data) })
}

// put stores the blocks that fill appends, unless there is a good copy.
func (s *Store) put(h chunk.Hash, bytes int, why Reason, fill func(record []byte) []byte) error {
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)

	seen, err := s.lookup(h)
	if err != nil {
		return err
	}
	var suspect location
	if s.usable(seen) {
		if _, err := s.readBlocks(buf[:], h, seen, 0, len(seen.blocks)); err != nil {
			suspect = seen.location
		} else if found, err := s.Mark(h, why); found || err != nil {
			return err
		}
	}

	record := fill(buf[:recordHeaderBytes])
	if err := disk.Room(s.fs, int64(len(record))); err != nil {
		return err
	}
	lengths, _ := blockLengths(record[recordHeaderBytes:])
	return s.keep(h, func(old entry) error {
		if s.usable(old) && old.location != suspect { // another Put came first
			s.setReasons(h, old, old.why|why)
			return nil
		}
		return s.appendRecord(h, old, entry{bytes: int64(bytes), why: old.why | why, claims: old.claims, blocks: lengths}, record)
	})
}

// appendRecord fills in a record's header, appends it to a pack, and replaces
// the blob's old entry with e at that place. The caller holds writeMu.
func (s *Store) appendRecord(h chunk.Hash, old, e entry, record []byte) error {
	p, err := s.head(e.why)
	if err != nil {
		return err
	}
	e.location = location{p.id, p.size}
	recordHeader{h, len(record) - recordHeaderBytes, e.why &^ Claimed}.put(record, e.location)
	if _, err := p.file.WriteAt(record, e.offset); err != nil {
		return err // the next record overwrites what there is of this one
	}
	s.forgetWritten(e)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.place(h, old, e)
	return nil
}

// place replaces a blob's entry with one for the record that now ends its pack.
func (s *Store) place(h chunk.Hash, old, e entry) {
	p := s.packs[e.pack]
	p.size = e.offset + e.storedBytes()
	s.waiting.cost += e.storedBytes()
	s.touch(p)
	s.replace(h, old, e)
}

// head returns the pack that takes the next record with those reasons. Held blobs,
// cached ones and those in between go to different packs, so that eviction has little to copy.
func (s *Store) head(why Reason) (*pack, error) {
	head, limit := &s.keptHead, min(max(s.cacheBytes.Load()/packsPerCache, minPackBytes), s.heldPackBytes)
	if why&Held != 0 {
		head, limit = &s.heldHead, s.heldPackBytes
	} else if why == 0 {
		head = &s.cachedHead
	}
	if p := *head; p != nil && !p.sealed {
		if p.size < limit {
			return p, nil
		}
		s.seal(p)
	}

	p := &pack{id: s.lastPack + 1, summary: summary{size: packHeaderBytes}}
	file, err := s.fs.Create(p.id.fileName())
	if err != nil {
		return nil, err
	}
	if _, err := file.WriteAt(packHeader(formatVersion), 0); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.attach(p, disk.Padded(s.fs, file, p.size))
	s.packs[p.id], s.waiting.packs[p.id] = p, p
	s.waiting.cost += packCost
	*head, s.lastPack = p, p.id
	return p, nil
}

// seal ends a pack's growth. The caller holds writeMu.
func (s *Store) seal(p *pack) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !p.sealed {
		p.sealed, s.waiting.packs[p.id] = true, p
	}
}
