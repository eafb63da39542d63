package blobstore

import (
	"maps"

	"github.com/fluidfs/fluidfs/chunk"
)

func damageKey(h chunk.Hash) string { return damagePrefix + string(h[:]) }

// Damaged returns a channel, for one receiver, which says that Lost may have more to tell.
func (s *Store) Damaged() <-chan struct{} { return s.damaged }

func (s *Store) tellOfDamage() {
	select {
	case s.damaged <- struct{}{}:
	default:
	}
}

// FindMissing looks for packs that have been removed from under the store. One that is open
// reads as well as ever, but only until it is closed.
func (s *Store) FindMissing() error {
	s.mu.Lock()
	unlisted := maps.Clone(s.packs) // before the listing, which may lack a later one
	s.mu.Unlock()
	names, err := s.fs.List(".")
	if err != nil {
		return err
	}
	for _, name := range names {
		if id, ok := parsePackName(name); ok {
			delete(unlisted, id)
		}
	}
	for _, p := range unlisted {
		s.noteMissing(p)
	}
	return nil
}

func (s *Store) noteMissing(p *pack) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.seal(p)
	s.mu.Lock()
	defer s.mu.Unlock()
	if !p.missing && p.blobs > 0 { // an empty one may have just been evicted
		p.missing = true
		s.logMissing(p)
		s.tellOfDamage()
	}
}

func (s *Store) logMissing(p *pack) {
	s.log.Warn("a pack is missing: its blobs must come from other nodes", "pack", p.id.fileName(), "blobs", p.blobs)
}

// Lost visits the blobs that have a reason to be here, and are known to be damaged or
// in a pack that is missing. It costs next to nothing if there are none.
func (s *Store) Lost(visit func(h chunk.Hash, bytes int64) error) error {
	s.mu.Lock()
	unlisted := s.waiting.damage || s.syncing != nil && s.syncing.damage
	prefixes := [][]byte{[]byte(damagePrefix)}
	for id, p := range s.packs {
		if p.missing && p.keptBytes() > 0 {
			prefixes = append(prefixes, packKey(recordPrefix, id))
			unlisted = unlisted || p.syncedBytes < p.size
		}
	}
	s.mu.Unlock()
	if unlisted {
		if err := s.Sync(); err != nil {
			return err
		}
	}
	for _, prefix := range prefixes {
		err := s.scanPages(prefix, func(page []pair) error {
			for _, p := range page {
				name := p.value
				if string(prefix) == damagePrefix {
					name = p.key[len(prefix):]
				}
				e, err := s.lookup(chunk.Hash(name))
				if err == nil && e.why != 0 && !s.usable(e) {
					err = visit(chunk.Hash(name), e.bytes)
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
