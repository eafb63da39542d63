package disk

import (
	"errors"
	"path"
)

// ReadFile returns the whole of a file.
func ReadFile(fs FS, name string) (data []byte, err error) {
	f, err := fs.Open(name)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	data = make([]byte, size)
	if n, err := f.ReadAt(data, 0); n < len(data) {
		return nil, err
	}
	return data, nil
}

// TempSuffix ends the name of a file that is to replace the one without it.
const TempSuffix = ".tmp"

// WriteFile replaces a file, atomically and durably, by way of name+TempSuffix.
// Calls for one name must not overlap.
func WriteFile(fs FS, name string, data []byte) error {
	return Replace(fs, name, func(f File) error {
		_, err := f.WriteAt(data, 0)
		return err
	})
}

// Replace is WriteFile for content that fill writes.
func Replace(fs FS, name string, fill func(File) error) error {
	temporary := name + TempSuffix
	f, err := fs.Create(temporary)
	if err != nil {
		return err
	}
	if err = fill(f); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = fs.Rename(temporary, name)
	}
	if err != nil {
		return errors.Join(err, fs.Remove(temporary))
	}
	return fs.SyncDir(path.Dir(name))
}
