package disk

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// writebackBytes is how much of a growing file may wait in the page cache
	// before the device is asked to start on it.
	writebackBytes = 4 << 20

	// Space is asked before every small write. While there is plenty, far more
	// than can be written in spaceMaxAge, a recent answer will do.
	plentyBytes = 1 << 30
	spaceMaxAge = 2 * time.Millisecond
)

// OS returns the directory tree under root.
func OS(root string) FS { return &osFS{root: root} }

type osFS struct {
	root     string
	measured atomic.Pointer[measurement]
}

type measurement struct {
	Space
	at time.Time
}

func (o *osFS) path(name string) string { return filepath.Join(o.root, name) }

func (o *osFS) Create(name string) (File, error) { return o.open(name, os.O_CREATE|os.O_TRUNC) }
func (o *osFS) Open(name string) (File, error)   { return o.open(name, 0) }
func (o *osFS) Remove(name string) error         { return os.Remove(o.path(name)) }
func (o *osFS) Rename(from, to string) error     { return os.Rename(o.path(from), o.path(to)) }
func (o *osFS) MkdirAll(dir string) error        { return mkdirAll(o.path(dir)) }
func (o *osFS) SyncDir(dir string) error         { return syncDir(o.path(dir)) }

func (o *osFS) open(name string, flags int) (File, error) {
	f, err := os.OpenFile(o.path(name), os.O_RDWR|flags, 0o600)
	if err != nil {
		return nil, err
	}
	return osFile{f}, nil
}

func (o *osFS) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(o.path(dir))
	if err != nil {
		return nil, err
	}
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return names, nil
}

func (o *osFS) Space() (Space, error) {
	if m := o.measured.Load(); m != nil && m.FreeBytes >= plentyBytes && time.Since(m.at) < spaceMaxAge {
		return m.Space, nil
	}
	var st unix.Statfs_t
	if err := uninterrupted(func() error { return unix.Statfs(o.root, &st) }); err != nil {
		return Space{}, &fs.PathError{Op: "statfs", Path: o.root, Err: err}
	}
	unit := uint64(st.Frsize)
	space := Space{TotalBytes: int64(st.Blocks * unit), FreeBytes: int64(st.Bavail * unit)}
	o.measured.Store(&measurement{space, time.Now()})
	return space, nil
}

func mkdirAll(dir string) error {
	parent := filepath.Dir(dir)
	err := os.Mkdir(dir, 0o700)
	if errors.Is(err, fs.ErrNotExist) && parent != dir {
		if err = mkdirAll(parent); err == nil {
			err = os.Mkdir(dir, 0o700)
		}
	}
	if err != nil {
		if info, statErr := os.Stat(dir); statErr != nil || !info.IsDir() {
			return err
		}
	}
	// A directory that exists may be the work of a process that died before
	// this point. A parent that cannot be read was not.
	if err := syncDir(parent); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

func syncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

type osFile struct{ *os.File }

// WriteAt starts the writeback of each stretch of the file that it completes,
// so that the device works alongside a long write and the Sync after it is short.
func (f osFile) WriteAt(p []byte, off int64) (n int, err error) {
	// os.File's does not count the bytes that it stored before a failure.
	for n < len(p) && err == nil {
		err = f.control("write", func(fd int) error {
			stored, err := unix.Pwrite(fd, p[n:], off+int64(n))
			if n += max(0, stored); stored == 0 && err == nil {
				return io.ErrShortWrite
			}
			return err
		})
	}
	from, to := off&^(writebackBytes-1), (off+int64(n))&^(writebackBytes-1)
	if from < to {
		// Only a hint: if the writeback fails, Sync says so.
		_ = f.control("sync_file_range", func(fd int) error {
			return unix.SyncFileRange(fd, from, to-from, unix.SYNC_FILE_RANGE_WRITE)
		})
	}
	return n, err
}

func (f osFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (f osFile) Forget(off, length int64) {
	_ = f.control("fadvise", func(fd int) error { return unix.Fadvise(fd, off, length, unix.FADV_DONTNEED) })
}

func (f osFile) Sync() error { return f.control("fdatasync", unix.Fdatasync) }

// control makes a system call on the descriptor, which stays open meanwhile.
func (f osFile) control(op string, call func(fd int) error) error {
	conn, err := f.SyscallConn()
	if err != nil {
		return err
	}
	if conn.Control(func(fd uintptr) { err = uninterrupted(func() error { return call(int(fd)) }) }) != nil {
		err = fs.ErrClosed
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: f.Name(), Err: err}
	}
	return nil
}

func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}
