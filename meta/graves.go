package meta

import (
	"cmp"
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// A version that is replaced gets a grave, and so does an inode that is left without a
// name. Expiry reads those, and so costs nothing for what is alive.
//
// An inode's grave is under the directory that it would come back to. It has another under
// any other inode that it leans on, so no inode expires while a record leads to it. A grave
// is not removed when its inode comes back or moves: expiry finds it empty.

// grave says between which indexes of the log something was alive.
type grave struct {
	born uint64 // zero if that is not known, or if a version tells
	died uint64 // for an inode, when it was last changed
}

func (g *grave) code(c *codec.Codec) {
	codec.Uint(c, &g.born)
	codec.Uint(c, &g.died)
}

// spans reports whether it was alive at one of some sorted indexes. An index can have
// several ops, so both ends count.
func (g grave) spans(indexes []uint64) bool {
	i, _ := slices.BinarySearch(indexes, g.born)
	return i < len(indexes) && indexes[i] <= g.died
}

func (id OpID) of(t table, ino Ino) []byte { return t.key(uint64(ino), uint64(id.Origin), id.Seq) }

// dig makes a grave. A view needs none.
func (t *txn) dig(key []byte, born uint64) {
	if t.index != 0 {
		t.put(key, (&grave{born, t.index}).code)
	}
}

func (t *txn) buryVersion(ino Ino, id OpID) {
	if id != (OpID{}) {
		t.dig(id.of(versionGraves, ino), 0)
	}
}

// bury is for an inode that is being stored without a name.
func (t *txn) bury(n *Inode) {
	var born uint64
	if t.unnamed.ino == n.Ino {
		born = t.unnamed.born
	}
	for _, other := range [...]Ino{n.Parent, n.into} {
		if other != 0 && other != n.Ino {
			t.dig(inodeGraves.key(uint64(other), uint64(n.Ino)), born)
		}
	}
}

// DiedAfter reports whether something that has yet to expire died after an index, so that a
// foothold there holds it back.
func (t Tree) DiedAfter(index uint64) (died bool, err error) {
	for _, graves := range [...]table{versionGraves, inodeGraves} {
		if err == nil && !died {
			scanErr := t.Scan(graves.key(), nil, func(key, value []byte) bool {
				var g grave
				err = decode(key, value, g.code)
				died = err == nil && g.died > index
				return err == nil && !died
			})
			err = cmp.Or(scanErr, err)
		}
	}
	return died, err
}

// unnamed is the last inode without a version that an op has taken a name from.
type unnamed struct {
	ino  Ino
	born uint64 // when it got the name
}

// noteBirth is for a name that is about to go.
func (t *txn) noteBirth(n *Inode, at Link) error {
	if t.index == 0 || n.Version != (OpID{}) {
		return nil
	}
	given, err := t.namingOf(at)
	t.unnamed = unnamed{n.Ino, given.index}
	return err
}

// HasMade reports whether a directory's number has been used, so that if it is not found
// it has expired, and is not still to come.
func (t Tree) HasMade(dir Ino) (bool, error) {
	o, err := t.Origin(ident.Node(dir>>nodeShift) & ident.Last)
	return !dir.IsTop() && dir <= o.LastIno, err
}

// leans returns the inode of a grave, and whether it still has to do with the one that
// the grave is under.
func (t Tree) leans(key []byte) (n Inode, _ bool, _ error) {
	on := Ino(keyNumber(key, 0))
	n, err := t.record(Ino(keyNumber(key, 1)))
	if errors.Is(err, ErrNotFound) {
		return n, false, nil
	} else if err != nil || n.Links == 0 {
		return n, n.Parent == on || n.into == on, err
	}
	open, err := t.ConflictsOf(n)
	return n, slices.ContainsFunc(open, func(k Conflict) bool { return k.Undone && k.Wanted.Dir == on }), err
}
