package blobstore

import "github.com/fluidfs/fluidfs/chunk"

func damageKey(h chunk.Hash) string { return damagePrefix + string(h[:]) }

// Damaged returns a channel, for one receiver, which says that Lost may have more to tell.
func (s *Store) Damaged() <-chan struct{} { return s.damaged }

// Lost visits the blobs that have a reason to be here, and are known to be damaged or
// in a pack that is missing. It costs next to nothing if there are none.
func (s *Store) Lost(visit func(h chunk.Hash, bytes int64) error) error {
	s.mu.Lock()
	unlisted := s.waiting.damage || s.syncing != nil && s.syncing.damage
	prefixes := [][]byte{[]byte(damagePrefix)}
	for id, p := range s.packs {
		if p.missing && p.keptBytes() > 0 {
			prefixes = append(prefixes, packKey(recordPrefix, id))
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
