package meta

import (
	"cmp"
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// A view guesses what the log will make of the ops in it, and may guess wrongly:
// which of two versions loses, which of two directories survives, which rename is
// first. An op that is merged therefore goes by what its origin saw, and not by the
// numbers and names that this had then. It means the file that has the version which
// it saw, whoever wrote that, and it can tell the names that it knew of from those
// that have been given behind its back.

// seen is an inode as an op's origin saw it. The zero value is no inode.
type seen struct {
	ino     Ino
	version OpID
	links   uint32
}

func (n Inode) seen() seen { return seen{n.Ino, n.Version, n.Links} }

func (s *seen) code(c *codec.Codec) {
	if codec.Uint(c, &s.ino); s.ino != 0 {
		s.version.code(c)
		codec.Uint(c, &s.links)
	}
}

// Bearer returns the file that has a version which was seen in another, or else
// that other. They differ if one of them is a conflict copy, or was only in a view.
func (t Tree) Bearer(ino Ino, version OpID) (Ino, error) {
	if version == (OpID{}) {
		return ino, nil
	}
	err := t.readOptional(version.key(bearers), func(c *codec.Codec) { codec.Uint(c, &ino) })
	return ino, err
}

func (t *txn) bearer(ino Ino, version OpID) (Inode, error) {
	ino, err := t.Bearer(ino, version)
	if err != nil {
		return Inode{}, err
	}
	return t.record(ino)
}

// bear records where the op's version is, if any view can have had it elsewhere.
func (t *txn) bear(meant, bearer Ino) {
	if t.eventual || bearer != meant {
		t.put(t.id.key(bearers), func(c *codec.Codec) { codec.Uint(c, &bearer) })
	}
}

// Survivor returns the inode that another was merged into, or else that one itself.
func (t Tree) Survivor(ino Ino) (Ino, error) {
	n, err := t.record(ino)
	for err == nil && n.into != 0 {
		n, err = t.record(n.into)
	}
	return n.Ino, err
}

// survivor ends, since an inode is merged only into one that has a name.
func (t *txn) survivor(n Inode, err error) (Inode, error) {
	for err == nil && n.into != 0 {
		n, err = t.record(n.into)
	}
	return n, err
}

// standIn returns a file's survivor if that is still what the op saw, and else the file.
// Two files that nobody has written to yet are alike only by chance.
func (t *txn) standIn(n Inode, version OpID) (Inode, error) {
	other, err := t.survivor(n, nil)
	if err != nil || other.Ino == n.Ino || other.Links == 0 {
		return n, err
	}
	stands, err := t.unchanged(other, n.Ino, version)
	if err == nil && stands && n.IsRegular() && version == (OpID{}) {
		stands, err = t.sawName(linkOf(other.Ino, other.Parent, other.name))
	}
	if stands {
		return other, err
	}
	return n, err
}

// meantDir returns the directory that the origin means by a number. The top stands
// in for one that a failover has lost.
func (t *txn) meantDir(ino Ino) (Inode, error) {
	dir, err := here(t.survivor(t.record(ino)))
	if errors.Is(err, ErrNotFound) && t.info.Generation != 0 {
		return t.Inode(TopOf(t.info.Container))
	}
	return dir, err
}

// unchanged reports whether a file has the content that one had in a version.
func (t *txn) unchanged(n Inode, of Ino, since OpID) (bool, error) {
	if n.Version == since {
		return true, nil
	}
	then, err := t.Version(of, since)
	if errors.Is(err, ErrNotFound) {
		return !t.late, nil // it was abandoned, and only the lease vouches for the file
	} else if err != nil {
		return false, err
	}
	now, err := t.Version(n.Ino, n.Version)
	return now.like(then), err
}

// naming is the op that gave a name, and where that is in the log if it has committed.
type naming struct {
	by    OpID
	index uint64
}

func (n *naming) code(c *codec.Codec) {
	n.by.code(c)
	codec.Uint(c, &n.index)
}

func (op Link) backlinkKey() []byte { return backlinks.named(op.Name, uint64(op.Ino), uint64(op.Dir)) }

func (t Tree) namingOf(at Link) (n naming, err error) {
	err = t.read(at.backlinkKey(), n.code)
	return n, err
}

// sighted reports whether saw knows all that the op had seen, and not only some of it.
func (t *txn) sighted() bool { return t.eventual && t.forte.Generation == t.info.Generation }

// saw reports whether the op's origin is known to have had a naming in its view.
func (t *txn) saw(n naming) bool {
	if n.by.Origin == t.id.Origin {
		return n.by.Seq <= t.id.Seq
	}
	i, known := t.origin.knowledge(n.by)
	return known && n.by.Seq <= t.origin.knows[i].Seq || t.sighted() && n.index != 0 && n.index <= t.forte.Index
}

func (t *txn) sawName(at Link) (bool, error) {
	n, err := t.namingOf(at)
	return t.saw(n), err
}

func (o Origin) knowledge(of OpID) (int, bool) {
	return slices.BinarySearchFunc(o.knows, of, func(a, b OpID) int { return cmp.Compare(a.Origin, b.Origin) })
}

// learn adds the After of one of the origin's ops to those of the ones before.
func (o *Origin) learn(after []OpID) {
	if len(after) > 0 {
		o.knows = slices.Clone(o.knows)
	}
	for _, id := range after {
		if i, known := o.knowledge(id); known {
			o.knows[i].Seq = max(o.knows[i].Seq, id.Seq)
		} else {
			o.knows = slices.Insert(o.knows, i, id)
		}
	}
}
