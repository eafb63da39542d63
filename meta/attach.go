package meta

import (
	"cmp"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// attach names n in dir, at the given offset or else at a new one. It and
// detach are the only code that changes names, link counts and their indexes.
// The caller stores both inodes.
func (t *txn) attach(dir, n *Inode, name string, offset uint64) {
	if offset == 0 {
		dir.LastOffset++
		offset = dir.LastOffset
	}
	e := Entry{Name: name, Ino: n.Ino, Type: n.Mode & TypeMask, Offset: offset, since: t.now.UnixNano()}
	value := codec.Encode(e.code)
	t.Writes.Put(entries.named(name, uint64(dir.Ino)), value)
	t.Writes.Put(listings.key(uint64(dir.Ino), offset), value)
	t.Writes.Put(linkOf(n.Ino, dir.Ino, name).backlinkKey(), codec.Append(make([]byte, 0, 16), t.naming.code))
	t.succeed(linkOf(n.Ino, dir.Ino, name))
	t.disown(*n)
	dir.entries++
	dir.Mtime, dir.Ctime, n.Ctime = t.now, t.now, t.now
	n.neverNamed, n.Merged, n.into, n.name = false, false, 0, name
	n.Linked = n.Linked || n.Links > 0 && !n.IsDir()
	t.tellNamed(n, linkOf(n.Ino, dir.Ino, name))

	if n.Parent = dir.Ino; n.IsDir() {
		dir.Links++
	}
	t.addLinks(n, 1)
}

func (t *txn) detach(dir, n *Inode, e Entry) error {
	t.Writes.Delete(entries.named(e.Name, uint64(dir.Ino)))
	t.Writes.Delete(listings.key(uint64(dir.Ino), e.Offset))
	at := linkOf(n.Ino, dir.Ino, e.Name)
	wanted, err := t.wanted(*n, at)
	if err := cmp.Or(err, t.noteBirth(n, at)); err != nil {
		return err
	}
	t.Writes.Delete(at.backlinkKey())
	if n.listed {
		t.Writes.Delete(at.conflictKey())
	}
	t.endTenure(dir, e)
	t.tell(Action{Verb: Removed, At: at, Type: e.Type})
	dir.entries--
	dir.Mtime, dir.Ctime, n.Ctime = t.now, t.now, t.now

	if n.IsDir() {
		dir.Links--
	}
	if t.addLinks(n, -1); n.Links == 0 {
		n.name = wanted // a copy that comes back is a conflict again
		return nil
	}
	other, _, err := t.nameOf(n.Ino, 0)
	n.Parent, n.name = other.Dir, other.Name
	return err
}

// addLinks accounts for a name that n gained (1) or lost (-1).
func (t *txn) addLinks(n *Inode, sign int64) {
	links := sign
	if n.IsDir() {
		links *= 2 // "." comes and goes with the name
	}
	wasNamed := n.Links > 0
	n.Links = uint32(int64(n.Links) + links)
	if wasNamed != (n.Links > 0) && !n.isGraft() {
		t.origin.usage.Inodes += sign
		if n.IsRegular() {
			t.origin.usage.Bytes += sign * n.Size
		}
	}
}
