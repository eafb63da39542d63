package staleness

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"syscall"

	"github.com/fluidfs/fluidfs/client"
)

// Store keeps one small file in a directory of the meter's own, named dir.
type Store interface {
	// Check fails unless the place for dir exists.
	Check(ctx context.Context) error
	// Write replaces the file, and makes dir if need be.
	Write(ctx context.Context, dir string, data []byte) error
	Read(ctx context.Context, dir string) ([]byte, error)
	// Remove removes dir, if it is there.
	Remove(ctx context.Context, dir string) error
}

const fileName = "version"

// Mounted is a directory of any file system.
type Mounted struct {
	Path string
	// InPlace overwrites the file, which tries the caches of content. Otherwise a
	// new file is renamed over it, which tries the caches of names.
	InPlace bool
}

// Check implements Store.
func (m Mounted) Check(context.Context) error {
	info, err := os.Stat(m.Path)
	if err == nil && !info.IsDir() {
		return syscall.ENOTDIR
	}
	return errors.Unwrap(err) // the caller names the path
}

// Write implements Store.
func (m Mounted) Write(_ context.Context, dir string, data []byte) error {
	name := filepath.Join(m.Path, dir, fileName)
	if m.InPlace {
		return overwrite(name, data)
	}
	if err := overwrite(name+".new", data); err != nil {
		return err
	}
	return os.Rename(name+".new", name)
}

// overwrite does not truncate, which would show readers an empty file.
func overwrite(name string, data []byte) error {
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE, 0o644)
	if errors.Is(err, fs.ErrNotExist) {
		if err = os.Mkdir(filepath.Dir(name), 0o755); err == nil {
			f, err = os.OpenFile(name, os.O_WRONLY|os.O_CREATE, 0o644)
		}
	}
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Close())
}

// Read implements Store. It opens the file anew, since that is when file systems
// promise fresh content, if ever.
func (m Mounted) Read(_ context.Context, dir string) ([]byte, error) {
	f, err := os.Open(filepath.Join(m.Path, dir, fileName))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, maxReadBytes))
}

// Remove implements Store.
func (m Mounted) Remove(_ context.Context, dir string) error {
	return os.RemoveAll(filepath.Join(m.Path, dir))
}

// Remote is a directory behind the API.
type Remote struct {
	Client *client.Client
	Path   string
}

// Check implements Store.
func (r Remote) Check(ctx context.Context) error {
	info, err := r.Client.Stat(ctx, r.Path)
	if err == nil && !info.Mode.IsDir() {
		return syscall.ENOTDIR
	}
	return err
}

// Write implements Store.
func (r Remote) Write(ctx context.Context, dir string, data []byte) error {
	_, err := r.Client.Put(ctx, path.Join(r.Path, dir, fileName), data)
	return err
}

// Read implements Store.
func (r Remote) Read(ctx context.Context, dir string) ([]byte, error) {
	data, _, err := r.Client.Get(ctx, path.Join(r.Path, dir, fileName), client.Range(0, maxReadBytes))
	return data, err
}

// Remove implements Store.
func (r Remote) Remove(ctx context.Context, dir string) error {
	for _, name := range []string{path.Join(dir, fileName), dir} {
		if _, err := r.Client.Delete(ctx, path.Join(r.Path, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
