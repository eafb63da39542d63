package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// finish ends a transfer's doubt. It takes no lease, and so waits for nobody.
// That is safe because a holder has seen the reservation, and has neither cached
// nor acknowledged anything that depends on how it ends.
type finish struct {
	op        OpID
	committed bool
	stamp     Stamp // of the decision
}

// Verdict reads the committed state of a transfer's source. It returns the notice
// that finishes the transfer in its destination, or nil if it has not been decided.
func (t Tree) Verdict(tr Transfer) (Notice, error) {
	d, err := t.decision(tr)
	if err != nil || !d.decided {
		return nil, err
	}
	return &finish{tr.ID.Op, d.committed, d.stamp}, nil
}

// Commits reports whether a verdict is that the file has been renamed.
func Commits(verdict Notice) bool {
	n, finishes := verdict.(*finish)
	return finishes && n.committed
}

// Void is the verdict on a transfer whose source has been removed. A source
// cannot be sealed while it has a departure that is not finished.
func (tr Transfer) Void() Notice { return &finish{op: tr.ID.Op} }

func (*finish) kind() kind { return kindFinish }

func (n *finish) code(c *codec.Codec) {
	n.op.code(c)
	c.Bool(&n.committed)
	n.stamp.code(c)
}

func (n *finish) heed(t *txn) error {
	var tr Transfer
	var p parcel
	if err := errors.Join(t.read(n.op.key(transfers), tr.code), t.read(n.op.key(parcels), p.code)); err != nil {
		return err // ErrNotFound for a repeat
	}
	t.Writes.Delete(n.op.key(transfers))
	t.Writes.Delete(n.op.key(parcels))
	t.naming.by = n.op
	t.id, t.now, t.holders, t.finished = n.op, tr.Time, p.holders, true

	dir, err := t.release(tr.To, p.entry)
	if err != nil || !n.committed {
		return err
	}
	t.stamp = t.stamp.Max(n.stamp)
	return t.arrive(tr, p, dir)
}

// release undoes a reservation, and returns its directory.
func (t *txn) release(at Link, held Entry) (Inode, error) {
	dir, err := t.Inode(at.Dir)
	if err != nil {
		return dir, err
	}
	dir.doubts--
	t.putInode(&dir)
	key := entries.named(at.Name, uint64(at.Dir))
	if held.Ino == 0 {
		t.Writes.Delete(key)
		return dir, nil
	}
	t.put(key, held.code)
	victim, err := t.Tree.Inode(held.Ino)
	victim.doubts--
	t.putInode(&victim)
	return dir, err
}

func (t *txn) arrive(tr Transfer, p parcel, dir Inode) error {
	mtime, ctime := dir.Mtime, dir.Ctime // a holder may have cached them
	if p.entry.Ino != 0 {
		if err := t.update(p.entry.Ino, func(victim *Inode) error { return t.detach(&dir, victim, p.entry) }); err != nil {
			return err
		}
	}
	ino := tr.To.Ino
	earlier, err := t.Tree.Inode(ino)
	if err == nil { // only after a failover can it arrive twice
		ino, err = t.copyIno(t.info.Container)
	} else if errors.Is(err, ErrElsewhere) {
		t.buryVersion(ino, earlier.Version)
		err = nil
	}
	if err != nil && !errors.Is(err, ErrNotFound) {
		return err
	}
	n, err := t.unpack(&p.image, ino)
	if err != nil {
		return err
	}
	t.attach(&dir, &n, tr.To.Name, p.entry.Offset)
	t.announce(ino, OpID{})
	dir.Mtime, dir.Ctime = mtime, ctime
	t.putInode(&dir)
	t.putInode(&n)
	t.put(passages.key(uint64(ino)), (&passage{transfer: tr.ID, digest: tr.digest}).code)
	if p.wanted == tr.To.Name {
		return nil
	}
	return t.list(Conflict{At: linkOf(ino, dir.Ino, tr.To.Name), Wanted: linkOf(ino, dir.Ino, p.wanted)})
}
