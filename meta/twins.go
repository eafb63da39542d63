package meta

import (
	"errors"
	"math"
	"slices"
)

// An inode that wants the name of one that is like it is merged into that survivor,
// and is then its twin: it has no name, and ops that mean it go to the survivor.
//
// Two nodes that each make "tmp", fill it and rename it do not mean one directory.
// So twins part again when one is moved or removed by an op that knew nothing of the
// other, and each takes the entries that its own side made.

// maxParted is how many entries one op may go through to part directories. Larger
// ones stay merged.
const maxParted = 4096

func (n Inode) twinKey() []byte { return twins.key(uint64(n.into), uint64(n.Ino)) }

// absorb makes an inode that has no name the twin of the holder of one.
func (t *txn) absorb(n Inode, at Link, survivor Inode) error {
	t.disown(n)
	if !n.IsDir() || n.Parent == 0 { // a directory keeps its ancestry, which leases go by
		n.Parent, n.name = at.Dir, at.Name
	}
	n.into, n.neverNamed, n.Merged = survivor.Ino, false, n.IsRegular()
	t.putInode(&n)
	t.put(n.twinKey(), t.naming.code)
	return t.dispute(survivor.Ino)
}

// disown keeps a twin from coming back when it and its survivor part.
func (t *txn) disown(n Inode) {
	if n.into != 0 {
		t.Writes.Delete(n.twinKey())
	}
}

// dispute notes that others have wanted an inode's name, so that only few inodes
// need their twins and rivals looked up.
func (t *txn) dispute(ino Ino) error {
	n, err := t.record(ino)
	if err == nil && !n.disputed {
		n.disputed = true
		t.putInode(&n)
	}
	return err
}

// party says whether a name belongs to one of two parties.
type party func(naming) bool

func (p party) others() party { return func(n naming) bool { return !p(n) } }

type twin struct {
	ino Ino
	naming
}

func (t *txn) twinsOf(n Inode) ([]twin, error) {
	if !n.disputed {
		return nil, nil
	}
	return collect(t.Tree, twins.key(uint64(n.Ino)), nil, maxParted, func(key, value []byte) (w twin, err error) {
		w.ino = Ino(keyNumber(key, 1))
		err = decode(key, value, w.code)
		return w, err
	})
}

// part gives a name to those of an inode's twins that belong to a party.
func (t *txn) part(n Inode, dir Ino, name string, of party) error {
	all, err := t.twinsOf(n)
	for i := 0; i < len(all) && err == nil; i++ {
		if of(all[i].naming) && n.entries <= maxParted-t.parted {
			err = t.as(all[i].naming, func() error { return t.partFrom(n, linkOf(all[i].ino, dir, name), of) })
		}
	}
	return err
}

func (t *txn) partFrom(survivor Inode, at Link, of party) error {
	n, err := t.record(at.Ino)
	if err != nil {
		return err
	}
	// A file that has been edited since has made its twin's content an old version.
	if same, err := t.alike(n, survivor); err != nil || !same {
		return err
	}
	if err := t.place(at); err != nil || !n.IsDir() {
		return err
	}
	return t.reclaim(at.Ino, survivor.Ino, of)
}

// reclaim moves a party's entries to a directory, from the one that it has parted from.
func (t *txn) reclaim(ino, from Ino, of party) error {
	dir, dirErr := t.meantDir(ino)
	source, err := t.survivor(t.record(from))
	from = source.Ino
	if err := errors.Join(dirErr, err, source.Settled()); err != nil || dir.Ino == from || source.entries > maxParted-t.parted {
		return err
	}
	t.parted += source.entries
	list, err := t.List(from, 0, math.MaxInt)
	for i := 0; i < len(list) && err == nil; i++ {
		err = t.reclaimEntry(linkOf(list[i].Ino, from, list[i].Name), dir, of)
	}
	return err
}

func (t *txn) reclaimEntry(at Link, dir Inode, of party) error {
	n, recordErr := t.record(at.Ino)
	if e, err := t.Lookup(at.Dir, at.Name); e.Ino != at.Ino {
		// It was a conflict copy, and has been promoted.
		if at.Name = n.name; n.Links == 0 || n.Parent != at.Dir || err != nil && !errors.Is(err, ErrNotFound) {
			return unlessRefused(err)
		}
	}
	given, namingErr := t.namingOf(at)
	wanted, err := t.wanted(n, at)
	if err := errors.Join(recordErr, namingErr, err); err != nil {
		return err
	}
	if err := t.outside(&n, &dir); err != nil {
		return unlessRefused(err)
	}
	if !of(given) {
		return t.part(n, dir.Ino, wanted, of)
	}
	if err := t.relink(at, linkOf(n.Ino, dir.Ino, wanted)); err != nil {
		return err
	}
	if err := t.part(n, at.Dir, wanted, of.others()); err != nil {
		return err
	}
	return t.promote(n, at, func(naming) bool { return true })
}

// vacate follows the move or removal of what an op has found.
func (t *txn) vacate(f found) error {
	if f.into != 0 && f.IsDir() {
		return t.reclaim(f.Ino, f.into, t.saw)
	}
	if f.there && t.sighted() {
		if err := t.part(f.Inode, f.at.Dir, f.wanted, party(t.saw).others()); err != nil {
			return err
		}
	}
	if f.astray {
		// The origin took it for the loser, and the one that has lost for the holder.
		return t.promote(f.Inode, f.at, t.saw)
	}
	return nil
}

// relinquish is for a removal that has left a name as it is. Its origin has no more
// share in that: the name does not come back for its sake, nor stay when the others go.
func (t *txn) relinquish(f found) error {
	if f.into != 0 {
		t.disown(f.Inode)
		f.Merged = false
		t.putInode(&f.Inode)
		return nil
	}
	if !f.there || !f.IsDir() || !t.sighted() {
		return nil
	}
	all, err := t.twinsOf(f.Inode)
	if i := slices.IndexFunc(all, func(w twin) bool { return !t.saw(w.naming) }); i >= 0 {
		t.Writes.Delete(twins.key(uint64(f.Ino), uint64(all[i].ino)))
		t.put(f.at.backlinkKey(), all[i].code)
	}
	return err
}

// promote gives the name that an inode has left to a party's copy that wanted it.
func (t *txn) promote(n Inode, left Link, of party) error {
	if !n.disputed {
		return nil
	}
	if _, err := t.holder(left); !errors.Is(err, ErrNotFound) {
		return err
	}
	rivals, err := t.rivals(left)
	if err != nil {
		return err
	}
	for _, k := range rivals {
		if given, err := t.namingOf(k.At); err != nil {
			return err
		} else if of(given) {
			return t.relink(k.At, k.Wanted)
		}
	}
	return nil
}

// relink moves a name, which stays that of the op that gave it.
func (t *txn) relink(from, to Link) error {
	given, err := t.namingOf(from)
	if err == nil {
		err = t.unlink(from)
	}
	if err != nil {
		return err
	}
	return t.as(given, func() error { return t.place(to) })
}

// as gives names in the place of another op.
func (t *txn) as(n naming, give func() error) error {
	own := t.naming
	defer func() { t.naming = own }()
	t.naming = n
	return give()
}
