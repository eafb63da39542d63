package merkle

import (
	"encoding/binary"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

const (
	eraKey = "e" // -> the era of the last Prune

	prunePageMembers = 8192
)

// Len returns the number of members.
func (s *Set) Len() (uint64, error) {
	root, err := s.stored(nil)
	return root.sum().count, err
}

// Era returns what the last Prune that finished was given, or zero.
func (s *Set) Era() (era uint64, err error) {
	value, found, err := s.db.Get(s.key(eraKey, nil))
	if found {
		err = codec.Decode(value, func(c *codec.Codec) { codec.Uint(c, &era) })
	}
	return era, err
}

// Prune removes the members that are not to be kept, a page at a time, and then
// records an era. It does not sync.
func (s *Set) Prune(era uint64, keep func(chunk.Hash) bool) (err error) {
	for from := s.key(memberPrefix, nil); from != nil; {
		if from, err = s.prunePage(from, keep); err != nil {
			return err
		}
	}
	var b kv.Batch
	b.Put(s.key(eraKey, nil), binary.AppendUvarint(nil, era))
	return s.db.Write(&b)
}

func (s *Set) prunePage(from []byte, keep func(chunk.Hash) bool) (next []byte, err error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	var gone []chunk.Hash
	prefix, seen := s.key(memberPrefix, nil), 0
	err = s.db.Scan(prefix, from, func(key, _ []byte) bool {
		if seen++; seen > prunePageMembers {
			next = slices.Clone(key)
		} else if h := chunk.Hash(key[len(prefix):]); !keep(h) {
			gone = append(gone, h)
		}
		return next == nil
	})
	if err != nil || len(gone) == 0 {
		return next, err
	}
	return next, s.remove(gone)
}

// remove needs s.writing held, and hashes that are members.
func (s *Set) remove(hashes []chunk.Hash) (err error) {
	var b kv.Batch
	changed := map[string]*node{}
	for _, h := range hashes {
		b.Delete(s.key(memberPrefix, h[:]))
		for p := make(Path, 0, storedLevels); len(p) < storedLevels; p = append(p, digit(h, len(p))) {
			if changed[string(p)] == nil {
				if changed[string(p)], err = s.stored(p); err != nil {
					return err
				}
			}
			var member node
			member.add(h, len(p))
			child, less := &changed[string(p)][digit(h, len(p))], member.sum()
			child.count, child.total = child.count-less.count, child.total-less.total
		}
	}
	for p, n := range changed {
		b.Put(s.key(nodePrefix, Path(p)), codec.Encode(n.fields))
	}
	if err := s.db.Write(&b); err != nil {
		return err
	}
	s.digest.Store(changed[""].sum().total)
	return nil
}
