package meta

import (
	"errors"
	"slices"
)

// Set returns the locks after a change, for those that one node keeps to itself.
func (ls Locks) Set(op SetLock) (Locks, error) {
	ls, err := op.change(slices.Clone(ls), op.Lock, Session{Live: true})
	return ls.served(), err
}

// LookupSettled is Lookup that takes a reserved name for what it had before, as List does.
func (t Tree) LookupSettled(dir Ino, name string) (Entry, error) {
	e, err := t.Lookup(dir, name)
	if !errors.Is(err, ErrInDoubt) {
		return e, err
	}
	open, err := t.Transfers()
	i := slices.IndexFunc(open, func(tr Transfer) bool { return tr.To.Dir == dir && tr.To.Name == name })
	if err != nil || i < 0 {
		return Entry{}, orRefusal(err, ErrNotFound)
	}
	var p parcel
	if err := t.read(open[i].ID.Op.key(parcels), p.code); err != nil || p.entry.Ino == 0 {
		return Entry{}, orRefusal(err, ErrNotFound)
	}
	return p.entry, nil
}

// InoOfKey returns the inode that is stored under a key, or zero for any other record.
func InoOfKey(key []byte) Ino {
	if len(key) == 0 || table(key[0]) != inodes {
		return 0
	}
	return Ino(keyNumber(key, 0))
}
