package kv

import (
	"errors"
	"slices"

	leveldb "github.com/syndtr/goleveldb/leveldb/errors"

	"github.com/fluidfs/fluidfs/internal/disk"
)

var errDamaged = errors.New("is damaged")

// Damaged reports whether an error says that a database's files are not as they were
// written, rather than that they are too new, or that the disk has failed for now.
func Damaged(err error) bool {
	_, rotten := errors.AsType[*disk.DamageError](err)
	_, corrupt := errors.AsType[*leveldb.ErrCorrupted](err)
	return rotten || corrupt || errors.Is(err, errDamaged)
}

// Destroy removes the files of a database that is not open. If it is cut short, what is
// left opens as Damaged, or as empty.
func Destroy(fs disk.FS, dir string) error {
	names, err := fs.List(dir)
	if err != nil {
		return err
	}
	if i := slices.Index(names, currentName); i > 0 {
		names[0], names[i] = names[i], names[0]
	}
	for i, name := range names {
		if err = fs.Remove(dir + "/" + name); err == nil && (i == 0 || i == len(names)-1) {
			err = fs.SyncDir(dir)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
