package meta

import (
	"cmp"
	"errors"
	"path"
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	recordsPerRead = 256
	// maxIncarnations is how many of the directories that have had a path are searched.
	maxIncarnations = 32
)

// each visits the records that have a prefix. No replica is held during a visit.
func (f *Forest) each(in ident.Container, prefix []byte, visit func(key, value []byte) error) error {
	for next := prefix; next != nil; {
		page, err := from(f, in, func(t Tree) ([]rawRecord, error) {
			return collect(t, prefix, next, recordsPerRead+1, func(key, value []byte) (rawRecord, error) {
				return rawRecord{slices.Clone(key), slices.Clone(value)}, nil
			})
		})
		if next = nil; len(page) > recordsPerRead {
			page, next = page[:recordsPerRead], page[recordsPerRead].key
		}
		for i := 0; i < len(page) && err == nil; i++ {
			err = visit(page[i].key, page[i].value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ended visits the tenures of a name or, if that is empty, of a whole directory.
func (f *Forest) ended(dir Ino, name string, visit func(Tenure) error) error {
	prefix := tenures.key(uint64(dir))
	if name != "" {
		prefix = tenuresOf(dir, name)
	}
	return f.each(dir.Container(), prefix, func(key, value []byte) error {
		if keyName(key, 1) == "" {
			return nil // see forgottenUntil
		}
		r, err := decodeTenure(key, value)
		if err != nil {
			return err
		}
		return visit(r)
	})
}

// present is ended for the names that are still there.
func (f *Forest) present(dir Ino, name string, visit func(Tenure) error) error {
	if name != "" {
		e, err := from(f, dir.Container(), func(t Tree) (Entry, error) { return t.LookupSettled(dir, name) })
		if err != nil {
			return unlessRefused(err)
		}
		return visit(e.tenure(dir))
	}
	return f.each(dir.Container(), listings.key(uint64(dir)), func(key, value []byte) error {
		var e Entry
		if err := decode(key, value, e.code); err != nil {
			return err
		}
		return visit(e.tenure(dir))
	})
}

// holders is ended, and then present.
func (f *Forest) holders(dir Ino, name string, visit func(Tenure) error) error {
	if err := f.ended(dir, name, visit); err != nil {
		return err
	}
	return f.present(dir, name, visit)
}

var rootTenure = Tenure{Link: linkOf(Root, Root, ""), Type: TypeDir}

// holdersOf visits all that has had a path. A directory that is removed and made again, or
// restored, is another inode, so the search goes through each that has had the parent's.
func (f *Forest) holdersOf(name string, visit func(Tenure) error) error {
	if name == "/" {
		return visit(rootTenure)
	}
	dirs, err := f.incarnations(path.Dir(name))
	for i := 0; i < len(dirs) && err == nil; i++ {
		err = f.holders(dirs[i].Ino, path.Base(name), visit)
	}
	return err
}

// incarnations returns the last directories that have had a path, the latest first.
func (f *Forest) incarnations(name string) (dirs []Tenure, err error) {
	err = f.holdersOf(name, func(r Tenure) error {
		if r.Type == TypeDir && !slices.ContainsFunc(dirs, func(d Tenure) bool { return d.Ino == r.Ino }) {
			i, _ := slices.BinarySearchFunc(dirs, r, latestFirst)
			dirs = slices.Insert(dirs, i, r)
			dirs = dirs[:min(len(dirs), maxIncarnations)]
		}
		return nil
	})
	return dirs, err
}

func latestFirst(a, b Tenure) int {
	switch {
	case a.Ended() == b.Ended():
		return cmp.Or(b.Until.Compare(a.Until), cmp.Compare(b.By.Seq, a.By.Seq))
	case a.Ended():
		return 1
	}
	return -1
}

// current returns what has a path now, or the zero Tenure.
func (f *Forest) current(name string) (now Tenure, err error) {
	if name == "/" {
		return rootTenure, nil
	}
	dir, err := f.current(path.Dir(name))
	if err == nil && dir.Type == TypeDir {
		err = f.present(dir.Ino, path.Base(name), func(r Tenure) error { now = r; return nil })
	}
	return now, err
}

// versionsOf visits those that a file still has, in no useful order.
func (f *Forest) versionsOf(r Tenure, visit func(OpID, Version)) error {
	return f.each(r.in(), versions.key(uint64(r.Ino)), func(key, value []byte) error {
		var v Version
		err := decode(key, value, v.code)
		if err == nil {
			visit(OpID{ident.Node(keyNumber(key, 1)), keyNumber(key, 2)}, v)
		}
		return err
	})
}

// inodeOf returns a holder's record, which is zero if it has expired.
func (f *Forest) inodeOf(r Tenure) (Inode, error) {
	n, err := from(f, r.in(), func(t Tree) (Inode, error) { return t.record(r.Ino) })
	if errors.Is(err, ErrNotFound) {
		return Inode{}, nil
	}
	return n, err
}
