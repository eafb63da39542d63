package blobstore

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"sync"
	"syscall"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/kv"
)

const (
	// thoroughShare takes the place of worthwhileShare when space matters more than work.
	thoroughShare = 32
	// A pack is emptied in steps. One step is all that a writer's Sync may have to wait
	// for, and all the room that it takes.
	evictStepBytes = 4 << 20
)

// wastes reports whether dead records are at least one part in so many of the pack.
func (p *pack) wastes(share int64) bool {
	if p.missing {
		return p.blobs == 0
	}
	deadBytes := p.size - packHeaderBytes - p.storedBytes
	return deadBytes > 0 && deadBytes*share >= p.size-packHeaderBytes
}

// Compact gives back the space of dead records, from the packs where that pays. Those with
// least to copy go first, and so make room for the rest. One that fails does not stop it.
func (s *Store) Compact(ctx context.Context, thorough bool) (freedBytes int64, failure error) {
	share := int64(worthwhileShare)
	if thorough {
		share = thoroughShare
	}
	for _, victim := range s.sealWasteful(share) {
		if err := ctx.Err(); err != nil {
			return freedBytes, err
		}
		s.evictMu.Lock()
		err := s.evict(victim.id, true)
		s.evictMu.Unlock()
		if failure = cmp.Or(failure, err); err == nil && !victim.missing {
			freedBytes += victim.size - victim.storedBytes
		}
	}
	return freedBytes, failure
}

// sealWasteful returns copies of the packs to compact, of which none will take another's records.
func (s *Store) sealWasteful(share int64) (victims []pack) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.packs {
		if p.wastes(share) {
			p.sealed, s.waiting.packs[p.id] = true, p
			victims = append(victims, *p)
		}
	}
	slices.SortFunc(victims, func(a, b pack) int { return cmp.Or(cmp.Compare(a.storedBytes, b.storedBytes), cmp.Compare(a.id, b.id)) })
	return victims
}

// evict removes a pack, having copied forward the blobs that must stay and, with keepCached,
// the rest too. It works from the end, and on a disk that is nearly full cuts off what it has
// copied as it goes. The caller holds evictMu.
func (s *Store) evict(id packID, keepCached bool) error {
	s.mu.Lock()
	p := s.packs[id]
	s.mu.Unlock()
	if p == nil {
		return nil // a Trim has come between
	}
	s.writeMu.Lock()
	s.seal(p)
	s.writeMu.Unlock()
	if err := s.Sync(); err != nil { // which lists all of its records in the index
		return err
	}
	starts, err := s.steps(id)
	if err != nil {
		return err
	}
	end := int64(math.MaxInt64)
	for _, start := range slices.Backward(starts) {
		if err := s.evictStep(p, start, end, keepCached); err != nil {
			return fmt.Errorf("evict pack %s: %w", id.fileName(), err)
		}
		end = start
	}
	return s.removePack(p)
}

// steps returns the offsets of some of a pack's records, from the first, a step apart.
func (s *Store) steps(id packID) (starts []int64, err error) {
	prefix := packKey(recordPrefix, id)
	err = s.index.Scan(prefix, nil, func(key, _ []byte) bool {
		offset := int64(binary.BigEndian.Uint64(key[len(prefix):]))
		if len(starts) == 0 || offset-starts[len(starts)-1] >= cmp.Or(s.stepBytes, evictStepBytes) {
			starts = append(starts, offset)
		}
		return true
	})
	return starts, err
}

// evictStep empties a pack from an offset. What lies past end is empty already.
func (s *Store) evictStep(p *pack, start, end int64, keepCached bool) error {
	s.mu.Lock()
	leftBytes, stepBytes := p.keptBytes(), min(end, p.size)-start
	if keepCached {
		leftBytes = p.storedBytes
	}
	s.mu.Unlock()
	// Unlike a Put this may use the disk's last bytes, since it gives as many back.
	needBytes := min(leftBytes, stepBytes)
	if s.borrow != nil && needBytes > 0 {
		s.borrow(needBytes)
	}
	if space, err := s.fs.Space(); err != nil {
		return err
	} else if space.FreeBytes < needBytes {
		return fmt.Errorf("%w: free %d MiB on the data directory's disk, and try again", syscall.ENOSPC, (needBytes-space.FreeBytes)>>20+1)
	}
	first, last := recordKey(location{p.id, start}), recordKey(location{p.id, end - 1})
	err := s.scanRange(packKey(recordPrefix, p.id), first, last, func(page []pair) error {
		for _, record := range page {
			if err := s.moveOut(chunk.Hash(record.value), p.id, keepCached); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil || leftBytes == 0 {
		return err
	}
	if err := s.Sync(); err != nil || stepBytes <= 0 || disk.Room(s.fs, leftBytes) == nil {
		return err
	}
	return s.shorten(p, start)
}

// moveOut sees to it that a blob's entry does not point into a sealed pack.
func (s *Store) moveOut(h chunk.Hash, from packID, keepCached bool) error {
	stays := func(e entry) bool { return e.why != 0 || keepCached && !e.damaged }
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	var record []byte
	var damage error
	read := func(e entry) {
		record = buf[:e.storedBytes()]
		clear(record) // a short pack leaves the rest unread
		_, damage = s.readBlocks(record[recordHeaderBytes:], h, e, 0, len(e.blocks))
	}
	// Writers are not to wait for the read. An entry can leave the pack meanwhile, but not move within it.
	if e, err := s.lookup(h); err != nil || e.pack != from {
		return err
	} else if stays(e) {
		read(e)
	}
	return s.update(h, func(old entry) error {
		switch {
		case old.pack != from:
			return nil
		case !stays(old):
			s.amend(h, old, entry{})
			return nil
		case record == nil:
			read(old)
		}
		// A damaged blob moves as it is: its good blocks may be the last anywhere.
		e := old
		if e.damaged = errors.Is(damage, ErrCorrupt); damage != nil && !e.damaged {
			return damage
		} else if e.damaged && !old.damaged {
			s.logDamage(old.location, damage)
		}
		e.damaged = e.damaged || old.damaged // checksums do not tell all that a hash does
		return s.appendRecord(h, old, e, record)
	})
}

// shorten cuts off a sealed pack's end, whose records have all left it and been synced.
func (s *Store) shorten(p *pack, size int64) error {
	if err := s.index.Sync(); err != nil { // or a crash could bring back entries that point there
		return err
	}
	_, file, err := s.acquire(p.id)
	if err != nil {
		return err
	}
	defer s.release(p)
	if had, err := file.Size(); err != nil {
		return err
	} else if had > size {
		if err := file.Truncate(size); err != nil {
			return err
		}
	}
	for _, lock := range []*sync.Mutex{&s.syncMu, &s.writeMu, &s.mu} {
		lock.Lock()
		defer lock.Unlock()
	}
	p.size, p.syncedBytes, s.waiting.packs[p.id] = size, size, p
	return nil
}

// removePack removes a sealed pack that has no live records. The index forgets
// it last, because Open would take a pack that it does not know for a new one.
func (s *Store) removePack(p *pack) error {
	s.mu.Lock()
	blobs := p.blobs
	s.mu.Unlock()
	if blobs != 0 {
		return fmt.Errorf("the blob index is damaged: it counts %d blobs in pack %s and lists none", blobs, p.id.fileName())
	}
	if err := s.Sync(); err != nil {
		return err
	}
	if err := s.index.Sync(); err != nil {
		return err
	}
	if err := s.fs.Remove(p.id.fileName()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	s.mu.Lock()
	s.retire(p)
	delete(s.packs, p.id)
	s.mu.Unlock()
	if err := s.fs.SyncDir("."); err != nil {
		return err
	}

	if err := s.deleteAll(packKey(recordPrefix, p.id)); err != nil {
		return err
	}
	var b kv.Batch
	b.Delete(packKey(packPrefix, p.id))
	return s.index.Write(&b)
}
