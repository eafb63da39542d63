package packs

import (
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// read runs a function on the present state.
func (s *Store) read(read func(*catalogue)) error {
	return s.log.Read(func(r kv.Reader) error {
		c := openCatalogue(r)
		if c.err == nil {
			read(c)
		}
		return c.err
	})
}

func (s *Store) head() (h head, err error) {
	err = s.read(func(c *catalogue) { h = c.head })
	return h, err
}

func (s *Store) packOf(id packID) (p pack, found bool, err error) {
	err = s.read(func(c *catalogue) { p, found = c.pack(id) })
	return p, found, err
}

// packsThat lists some of the packs. Like eachEntry, it goes through many states.
func (s *Store) packsThat(are func(pack) bool) (packs []pack, err error) {
	for from := []byte{packKey}; from != nil && err == nil; {
		var page []pack
		err = s.read(func(c *catalogue) { page, from = c.pageOfPacks(from) })
		for _, p := range page {
			if are(p) {
				packs = append(packs, p)
			}
		}
	}
	return packs, err
}

// eachEntry visits the entries, without their packs, from a name on and until visit says to stop.
func (s *Store) eachEntry(first chunk.Hash, visit func(location) (more bool, err error)) error {
	for from := keyOfBlob(first); from != nil; {
		var page []location
		err := s.read(func(c *catalogue) {
			from = c.page(blobKey, from, func(key, value []byte) {
				if l := (location{}); c.decode(key, value, l.code) {
					copy(l.blob[:], key[1:])
					page = append(page, l)
				}
			})
		})
		if err != nil {
			return err
		}
		for _, l := range page {
			if more, err := visit(l); !more || err != nil {
				return err
			}
		}
	}
	return nil
}
