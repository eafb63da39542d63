package meta

import (
	"errors"
	"slices"
)

// found is what has become of an inode that an op expected under a name.
type found struct {
	Inode
	there  bool   // it has that name, or is the conflict copy that wanted it, or is astray
	at     Link   // where, if so
	wanted string // the name that it was to have there
	astray bool   // it is elsewhere, but only because the log has decided unlike the view
	edited bool   // it has content that the op's origin had not seen
	needed bool   // the origin counted on other names to keep its content, and it has none
}

func (f found) expendable() bool {
	return f.there && !f.edited && !f.needed && f.entries == 0 && !f.isGraft()
}

// movable reports whether a rename can take it. That beats a removal, but not an
// earlier rename, nor a Prune.
func (f found) movable() bool { return f.there || f.Ino != 0 && f.Links == 0 && f.MovedTo == 0 }

// expend removes what is expendable, once it is known to be.
func (t *txn) expend(f found) error {
	if err := f.Settled(); err != nil {
		return err
	}
	return t.unlink(f.at)
}

// spend notes that an op has deleted a content, if a name that the op did not know of has
// kept that. It is then no edit that another's removal must spare.
func (t *txn) spend(f found, saw seen) error {
	if !f.IsRegular() || f.edited || saw.links != 1 {
		return nil
	}
	n, err := t.record(f.Ino)
	if err == nil && n.Links > 0 {
		n.spent = true
		t.putInode(&n)
	}
	return err
}

// exhume is for a file that is to get a name. If it had been deleted, so had its content.
func (t *txn) exhume(n Inode) {
	if n.IsRegular() && n.Links == 0 && n.into == 0 && !n.neverNamed {
		n.spent = true
		t.putInode(&n)
	}
}

// spare reports whether a name is one that the op's origin gave to a file which has others.
func (t *txn) spare(f found) (bool, error) {
	if !f.there || f.IsDir() || f.Links < 2 {
		return false, nil
	}
	given, err := t.namingOf(f.at)
	return given.by.Origin == t.id.Origin, err
}

// find looks for an inode that an op is to move or remove. If that has been merged
// into another, it finds the survivor only for an origin that knew of both.
func (t *txn) find(dir Ino, name string, saw seen) (found, error) {
	return t.seek(dir, name, saw, func(survivor found) (bool, error) {
		if survivor.entries > maxParted {
			return true, nil
		}
		return t.sawName(survivor.at)
	})
}

// findReplaced is find for what an op is to replace, for which a survivor will always do.
// One that a failover has lost is out of the way already.
func (t *txn) findReplaced(dir Ino, name string, saw seen) (found, error) {
	if _, err := t.bearer(saw.ino, saw.version); errors.Is(err, ErrNotFound) {
		return found{}, nil
	}
	return t.seek(dir, name, saw, func(found) (bool, error) { return true, nil })
}

func (t *txn) seek(dirIno Ino, name string, saw seen, accept func(survivor found) (bool, error)) (found, error) {
	if saw.ino == 0 {
		return found{}, nil
	}
	dir, dirErr := t.meantDir(dirIno)
	own, ownErr := t.bearer(saw.ino, saw.version)
	survivor, err := t.survivor(own, ownErr)
	if err := errors.Join(dirErr, err); err != nil {
		return found{}, err
	}
	if survivor.Ino != own.Ino {
		f, err := t.locate(survivor, own.Ino, linkOf(survivor.Ino, dir.Ino, name), saw)
		if err != nil {
			return f, err
		} else if f.there {
			if accepted, err := accept(f); accepted || err != nil {
				return f, err
			}
		}
	}
	return t.locate(own, own.Ino, linkOf(own.Ino, dir.Ino, name), saw)
}

// locate compares an inode with what an op saw, whose version the bearer has.
func (t *txn) locate(n Inode, bearer Ino, expected Link, saw seen) (found, error) {
	f := found{Inode: n, at: expected, wanted: expected.Name, needed: n.Links == 1 && saw.links > 1}
	unchanged, contentErr := t.unchanged(n, bearer, saw.version)
	locked, lockErr := t.lockedByOther(n.Ino) // its holder may be editing it now
	list, listErr := t.ConflictsOf(n)
	there, err := t.exists(expected)
	f.there, f.edited = there, !unchanged && !n.spent || locked
	if err := errors.Join(contentErr, lockErr, listErr, err); err != nil || there {
		return f, err
	}
	if i := slices.IndexFunc(list, func(k Conflict) bool { return k.Wanted == expected && !k.Undone }); i >= 0 {
		f.there, f.at = true, list[i].At
		return f, nil
	}
	if n.Links == 0 || f.edited || !n.IsDir() && saw.links != 1 {
		return f, nil
	}
	// It had one name, and has one that no stranger gave it: that is the name meant.
	at := linkOf(n.Ino, n.Parent, n.name)
	if f.astray, err = t.sawName(at); f.astray && err == nil {
		f.there, f.at = true, at
		f.wanted, err = t.wanted(n, at)
	}
	return f, err
}

func (t *txn) exists(at Link) (bool, error) {
	n, err := t.holder(at)
	if errors.Is(err, ErrNotFound) {
		return false, nil
	}
	return n.Ino == at.Ino, err
}
