package blobstore

import (
	"errors"
	"io/fs"

	"github.com/fluidfs/fluidfs/internal/disk"
)

// maxOpenPacks is exceeded only by packs that are in use or not yet synced.
const maxOpenPacks = 64

// pack is a pack file. Store.mu guards its fields. The summary changes only
// under Store.writeMu as well.
type pack struct {
	summary
	id          packID
	missing     bool // the index knows it, but its file is gone
	syncedBytes int64
	lastUse     uint64 // by Store.useClock

	file    disk.File // nil while closed
	readers int
	retired bool // it is never opened again
}

// keptBytes returns the size of the records that may not be evicted.
func (p *pack) keptBytes() int64 { return p.storedBytes - p.cachedBytes }

// spareBytes returns the space that evicting the pack would give back.
func (p *pack) spareBytes() int64 {
	switch {
	case p.missing:
		return 0
	case p.keptBytes() == 0:
		return p.size
	default:
		return p.size - packHeaderBytes - p.keptBytes()
	}
}

func (s *Store) touch(p *pack) {
	s.useClock++
	p.lastUse = s.useClock
}

// readPack fills buf from a pack. It fails with io.EOF if the pack is too
// short, and fs.ErrNotExist if it is gone.
func (s *Store) readPack(buf []byte, from location) error {
	p, file, err := s.acquire(from.pack)
	if err != nil {
		return err
	}
	defer s.release(p)
	if n, err := file.ReadAt(buf, from.offset); n < len(buf) {
		return err
	}
	return nil
}

// acquire returns a pack's file, which stays open until the pack is released.
func (s *Store) acquire(id packID) (*pack, disk.File, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.packs[id]
	if errors.Is(s.err, errClosed) {
		return nil, nil, errClosed
	} else if p == nil || p.retired {
		return nil, nil, fs.ErrNotExist
	}
	if p.file == nil {
		file, err := s.fs.Open(id.fileName())
		if err != nil {
			return nil, nil, err
		}
		s.attach(p, file)
	}
	p.readers++
	s.touch(p)
	return p, p.file, nil
}

func (s *Store) release(p *pack) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p.readers--; p.retired && p.readers == 0 {
		s.detach(p)
	}
}

// attach gives a pack its open file, and closes others' to stay in bounds.
// A pack stays open until it is synced, so that no failed write goes unseen.
func (s *Store) attach(p *pack, file disk.File) {
	for len(s.open) >= maxOpenPacks {
		var idlest *pack
		for _, q := range s.open {
			idle := q.readers == 0 && q.sealed && q.syncedBytes == q.size
			if idle && (idlest == nil || q.lastUse < idlest.lastUse) {
				idlest = q
			}
		}
		if idlest == nil {
			break
		}
		s.detach(idlest)
	}
	p.file, s.open[p.id] = file, p
}

func (s *Store) detach(p *pack) {
	if p.file != nil {
		_ = p.file.Close() // only a sync can tell whether the bytes are safe
	}
	p.file = nil
	delete(s.open, p.id)
}

// retire closes a pack for good, once its readers are done.
func (s *Store) retire(p *pack) {
	if p.retired = true; p.readers == 0 {
		s.detach(p)
	}
}
