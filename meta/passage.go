package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
)

// passage is the last transfer that took a file into this container, or out of it.
type passage struct {
	transfer TransferID
	digest   digest // of its image, if it came in
	stamp    Stamp  // of the decision, if it went out
	restored bool   // see Restore
}

func (p *passage) code(c *codec.Codec) {
	p.transfer.code(c)
	c.Fixed(p.digest[:])
	p.stamp.code(c)
	c.Bool(&p.restored)
}

func (t Tree) passage(ino Ino) (p passage, err error) {
	err = t.readOptional(passages.key(uint64(ino)), p.code)
	return p, err
}

// leave marks a file that has no name here as being elsewhere. It keeps its
// versions and attributes, for the copies that late ops may need.
func (t *txn) leave(ino Ino, hops uint64, p passage) error {
	t.put(passages.key(uint64(ino)), p.code)
	return t.update(ino, func(n *Inode) error {
		t.disown(*n)
		n.MovedTo, n.Hops, n.Merged, n.into = p.transfer.To, hops, false, 0
		return nil
	})
}

// Arrived carries a draft over to the container that has its file now, whose
// version ids are not the draft's. If the file arrived with the content that the
// draft was based on, it returns the inode as it was then: the draft's base.
func (t Tree) Arrived(ino Ino, base chunk.Recipe) (n Inode, same bool, err error) {
	n, err = t.Inode(ino)
	if err != nil || n.Hops == 0 || !n.IsRegular() {
		return n, false, err
	}
	p, err := t.passage(ino)
	if err != nil {
		return n, false, err
	}
	id := p.transfer.Op
	version, err := t.Version(ino, id)
	n.Version, n.Altered, n.Truncated = id, id, id
	n.Size, n.DataBytes = version.Recipe.Size(), version.Recipe.DataBytes()
	return n, err == nil && version.Has(base), err
}

// duplicate stores a new inode with a file's content and attributes, and no name.
func (t *txn) duplicate(n Inode) (Inode, error) {
	version, versionErr := t.Version(n.Ino, n.Version)
	c, err := t.copyOf(n, n.Version)
	if err := errors.Join(versionErr, err); err != nil {
		return c, err
	}
	if n.IsRegular() {
		(&Write{Recipe: version.Recipe, Mtime: n.Mtime}).store(t, &c)
		return c, nil
	}
	c.Target, c.Size, c.Device, c.Mtime = n.Target, n.Size, n.Device, n.Mtime
	t.putInode(&c)
	return c, nil
}

// strand keeps a copy of a file that is elsewhere, as a conflict beside the name
// that the file had here.
func (t *txn) strand(c Inode) error {
	dir, err := t.Inode(c.Parent)
	if err == nil {
		dir, err = t.reviveDir(dir)
	}
	if err != nil {
		return err
	}
	return t.setAside(linkOf(c.Ino, dir.Ino, c.name))
}
