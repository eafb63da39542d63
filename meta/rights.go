package meta

import (
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// Right is what a lease lets its holder do without asking.
type Right uint8

// The rights, each of which includes the one before. Their numbers are part of
// the stored format.
const (
	NoRight Right = iota
	ReadRight
	WriteRight
)

// leaves returns the most that other nodes may hold beside r.
func (r Right) leaves() Right { return WriteRight - r }

// Excludes reports whether two nodes cannot hold these rights at once.
func (r Right) Excludes(other Right) bool { return other > r.leaves() }

// Grant is a node's lease at a directory. Self covers the directory's
// attributes, its entries, and the inodes other than directories that they name.
// Below is for the directories under it that have no Grant of their own.
type Grant struct{ Self, Below Right }

func both(r Right) Grant { return Grant{r, r} }

func (g Grant) atMost(o Grant) Grant  { return Grant{min(g.Self, o.Self), min(g.Below, o.Below)} }
func (g Grant) atLeast(o Grant) Grant { return Grant{max(g.Self, o.Self), max(g.Below, o.Below)} }

// Rights are all the leases of one node. The nearest Grant at or above a
// directory decides, so one more Grant takes any subtree, or cuts one out.
type Rights map[Ino]Grant

// Ancestry is a directory and those above it, up to its container's top.
type Ancestry []Ino

// Ancestry returns a directory's.
func (t Tree) Ancestry(dir Ino) (Ancestry, error) {
	path := Ancestry{dir}
	for !dir.IsTop() {
		n, err := t.Inode(dir)
		if err != nil {
			return nil, err
		}
		if !n.IsDir() {
			return nil, ErrNotDir
		}
		dir, path = n.Parent, append(path, n.Parent)
	}
	return path, nil
}

// At returns the lease at a directory.
func (r Rights) At(path Ancestry) Grant {
	if g, ok := r[path[0]]; ok {
		return g
	}
	return both(r.below(path[1:]))
}

// write reports whether they let anything be changed.
func (r Rights) write() bool {
	for _, g := range r {
		if max(g.Self, g.Below) == WriteRight {
			return true
		}
	}
	return false
}

// below returns what a directory passes down.
func (r Rights) below(path Ancestry) Right {
	for _, dir := range path {
		if g, ok := r[dir]; ok {
			return g.Below
		}
	}
	return NoRight
}

// set changes the lease at a directory, with no Grant if it needs none.
func (r Rights) set(path Ancestry, g Grant) {
	if r[path[0]] = g; g == both(r.below(path[1:])) {
		delete(r, path[0])
	}
}

// Move is a directory going from one parent to another.
type Move struct{ Dir, From, To Ino }

// CoverMove reports whether the rights are to write all that a move takes along,
// and all around it at both ends. Nobody else's can then be affected by it, nor
// can anybody else turn it into a cycle.
func (r Rights) CoverMove(m Move, ancestry func(Ino) (Ancestry, error)) (bool, error) {
	for _, dir := range []Ino{m.From, m.To} {
		if path, err := ancestry(dir); err != nil || r.below(path) != WriteRight {
			return false, err
		}
	}
	for dir, g := range r {
		if g == both(WriteRight) {
			continue
		}
		if path, err := ancestry(dir); err != nil || slices.Contains(path, m.Dir) {
			return false, err
		}
	}
	return true, nil
}

func (r *Rights) code(c *codec.Codec) {
	type record struct {
		dir Ino
		Grant
	}
	var records []record
	for _, dir := range slices.Sorted(maps.Keys(*r)) {
		records = append(records, record{dir, (*r)[dir]})
	}
	codec.Slice(c, &records, func(rec *record, c *codec.Codec) {
		codec.Uint(c, &rec.dir)
		codec.Uint(c, &rec.Self)
		codec.Uint(c, &rec.Below)
	})
	if c.Decoding() {
		*r = make(Rights, len(records))
		for _, rec := range records {
			(*r)[rec.dir] = rec.Grant
		}
	}
}
