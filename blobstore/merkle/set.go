// Package merkle keeps a set of hashes on disk, as a tree that can be compared with
// another node's at a cost in proportion to their difference.
//
// The members are random already, so the tree is a trie of their hexadecimal digits,
// and its shape does not depend on the order in which they came. A subtree's digest is
// a sum over its members, so adding one reads none of its neighbours. The top levels
// are stored; one below them is worked out from the few members that it has.
//
// It is a part of FluidFS's implementation and is not offered to other
// programs: it may change in any release.
package merkle

import (
	"bytes"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

const (
	fanout = 16
	// storedLevels is small so that an Add of any size rewrites at most 273 nodes.
	storedLevels = 3

	memberPrefix = "m" // hash -> nothing
	nodePrefix   = "n" // path -> node
)

// Path names a subtree by the digits that its members start with, one to a byte.
type Path []byte

func digit(h chunk.Hash, i int) byte { return h[i/2] >> (4 - 4*(i%2)) % fanout }

// first returns the least hash that could be in the subtree.
func (p Path) first() (h chunk.Hash) {
	for i, d := range p {
		h[i/2] |= d << (4 - 4*(i%2))
	}
	return h
}

func (p Path) covers(h chunk.Hash) bool {
	for i, d := range p {
		if digit(h, i) != d {
			return false
		}
	}
	return true
}

// sum is the digest of a subtree.
type sum struct{ count, total uint64 }

// node has the sums of a subtree's children.
type node [fanout]sum

func (n *node) add(h chunk.Hash, depth int) {
	child := &n[digit(h, depth)]
	child.count++
	child.total += binary.LittleEndian.Uint64(h[len(h)-8:])
}

func (n *node) sum() (all sum) {
	for _, child := range n {
		all.count, all.total = all.count+child.count, all.total+child.total
	}
	return all
}

func (n *node) fields(c *codec.Codec) {
	for i := range n {
		codec.Uint(c, &n[i].count)
		codec.Uint(c, &n[i].total)
	}
}

// Set is a set of hashes, safe for concurrent use.
type Set struct {
	db     *kv.DB
	prefix []byte

	writing sync.Mutex
	digest  atomic.Uint64
}

// Open returns the set that has the keys of db with a prefix. It starts empty.
func Open(db *kv.DB, prefix []byte) (*Set, error) {
	s := &Set{db: db, prefix: prefix}
	root, err := s.stored(nil)
	if err != nil {
		return nil, err
	}
	s.digest.Store(root.sum().total)
	return s, nil
}

// Digest is zero for an empty set, and the same for two others if, and all but only
// if, they are equal.
func (s *Set) Digest() uint64 { return s.digest.Load() }

func (s *Set) key(kind string, rest []byte) []byte {
	return slices.Concat(s.prefix, []byte(kind), rest)
}

func (s *Set) stored(p Path) (*node, error) {
	n := new(node)
	value, found, err := s.db.Get(s.key(nodePrefix, p))
	if found {
		err = codec.Decode(value, n.fields)
	}
	return n, err
}

func (s *Set) has(h chunk.Hash) (bool, error) {
	_, found, err := s.db.Get(s.key(memberPrefix, h[:]))
	return found, err
}

// Add adds hashes, which it sorts, in one batch with the nodes above them: a crash
// keeps all of that or none. It does not sync.
func (s *Set) Add(hashes []chunk.Hash) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	slices.SortFunc(hashes, func(a, b chunk.Hash) int { return bytes.Compare(a[:], b[:]) })
	var b kv.Batch
	changed := map[string]*node{}
	for i, h := range hashes {
		if found, err := s.has(h); err != nil {
			return err
		} else if found || i > 0 && h == hashes[i-1] {
			continue
		}
		b.Put(s.key(memberPrefix, h[:]), nil)
		for p := make(Path, 0, storedLevels); len(p) < storedLevels; p = append(p, digit(h, len(p))) {
			n := changed[string(p)]
			if n == nil {
				var err error
				if n, err = s.stored(p); err != nil {
					return err
				}
				changed[string(p)] = n
			}
			n.add(h, len(p))
		}
	}
	if len(changed) == 0 {
		return nil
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

// members visits those of a subtree, in order.
func (s *Set) members(p Path, visit func(chunk.Hash)) error {
	prefix, first := s.key(memberPrefix, nil), p.first()
	return s.db.Scan(prefix, s.key(memberPrefix, first[:]), func(key, _ []byte) bool {
		h := chunk.Hash(key[len(prefix):])
		if !p.covers(h) {
			return false
		}
		visit(h)
		return true
	})
}

func (s *Set) node(p Path) (*node, error) {
	if len(p) < storedLevels {
		return s.stored(p)
	}
	n := new(node)
	return n, s.members(p, func(h chunk.Hash) { n.add(h, len(p)) })
}
