package blobstore

import (
	"errors"
	"hash/maphash"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
)

// ErrSuperseded reports that a Collection has ended, as it does when another begins.
var ErrSuperseded = errors.New("a newer collection has begun")

const (
	// With a million names kept during one collection, one piece of garbage in 1,600 is
	// taken for one of them, and waits for the next.
	filterBits   = 1 << 25
	filterProbes = 3

	// stemBytes is a part of a name that all the forms of one blob share.
	stemBytes = 16
)

// Collection is the right to remove blobs whatever their reasons. It passes over every
// blob that has been put, imported, marked or claimed since it began. So whoever does one
// of those may count on the blob through this collection, without knowing of it.
type Collection struct {
	s *Store
	// kept is a Bloom filter, under s.writeMu. Its seed is its own, so that the next one
	// does not make the same mistakes.
	kept *[filterBits / 64]uint64
	seed maphash.Seed
}

// BeginCollection ends the last one.
func (s *Store) BeginCollection() *Collection {
	c := &Collection{s: s, kept: new([filterBits / 64]uint64), seed: maphash.MakeSeed()}
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	s.collection = c
	return c
}

// End gives the right up.
func (c *Collection) End() {
	c.s.writeMu.Lock()
	defer c.s.writeMu.Unlock()
	if c.s.collection == c {
		c.s.collection = nil
	}
}

// keep is update for a change on the strength of which somebody may count on the blob.
func (s *Store) keep(h chunk.Hash, change func(old entry) error) error {
	return s.update(h, func(old entry) error {
		if s.collection != nil {
			s.collection.note(h[:])
		}
		return change(old)
	})
}

// Spare makes the collection pass over a blob, and over its fragments.
func (c *Collection) Spare(blob chunk.Hash) {
	c.s.writeMu.Lock()
	defer c.s.writeMu.Unlock()
	c.note(blob[:stemBytes])
}

func (c *Collection) probes(key []byte) (bits [filterProbes]uint32) {
	sum := maphash.Bytes(c.seed, key)
	for i := range bits {
		bits[i] = (uint32(sum) + uint32(i)*uint32(sum>>32|1)) % filterBits
	}
	return bits
}

func (c *Collection) note(key []byte) {
	for _, bit := range c.probes(key) {
		c.kept[bit/64] |= 1 << (bit % 64)
	}
}

func (c *Collection) noted(key []byte) bool {
	for _, bit := range c.probes(key) {
		if c.kept[bit/64]&(1<<(bit%64)) == 0 {
			return false
		}
	}
	return true
}

// Remove takes reasons from a blob, other than Claimed, and removes it if that leaves none.
// The space comes back with Compact. A crash may undo it, and so may the loss of the index.
func (c *Collection) Remove(h chunk.Hash, despite Reason) (removed bool, err error) {
	s := c.s
	err = s.update(h, func(e entry) error {
		switch left := e.why &^ (despite &^ Claimed); {
		case s.collection != c:
			return ErrSuperseded
		case !e.exists(), c.noted(h[:]), c.noted(h[:stemBytes]):
		case left != 0:
			s.setReasons(h, e, left)
		default:
			s.amend(h, e, entry{})
			removed = true
		}
		return nil
	})
	return removed, err
}

// List visits the blobs from a name on, in order and damaged ones too, until visit
// returns false. It may miss what changes during the call. Visit may use the store.
func (s *Store) List(from chunk.Hash, visit func(h chunk.Hash, why Reason) (more bool, err error)) error {
	if err := s.Sync(); err != nil { // which puts every entry in the index
		return err
	}
	enough := errors.New("enough")
	err := s.scanRange([]byte(entryPrefix), entryKey(from), nil, func(page []pair) error {
		for _, p := range page {
			var e entry
			if err := codec.Decode(p.value, e.fields); err != nil {
				return err
			}
			if more, err := visit(chunk.Hash(p.key[len(entryPrefix):]), e.why); err != nil {
				return err
			} else if !more {
				return enough
			}
		}
		return nil
	})
	if errors.Is(err, enough) {
		return nil
	}
	return err
}
