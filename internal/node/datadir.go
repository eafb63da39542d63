package node

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
)

// A daemon that has just been killed holds its lock until the kernel has torn
// it down, which a restart from the same script can overtake. One that has been
// unmounted holds it while it commits, long after umount has returned.
const (
	lockPatience     = 500 * time.Millisecond
	stopPatience     = drainTimeout + 5*time.Second
	lockPollInterval = 20 * time.Millisecond
)

// lockDataDir makes the data directory if need be, and takes it for this process
// until the file is closed. The lock is on the directory itself, so that one
// which turns out not to be ours is left as it was.
func lockDataDir(path string) (*os.File, error) {
	if err := makeDir(path); err != nil {
		return nil, fmt.Errorf("cannot make the data directory (%w): choose another with --data", err)
	}
	dir, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot open the data directory (%w): choose another with --data", err)
	}
	if err = checkOwner(dir); err == nil {
		err = lock(dir)
	}
	if err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return dir, nil
}

// makeDir makes a directory and its parents, durably: nothing that is synced
// inside it counts until its own name is.
func makeDir(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	if err := makeDir(filepath.Dir(path)); err != nil {
		return err
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return err
	}
	parent, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}

// checkOwner stops root, too, who would leave files that the owner cannot read.
func checkOwner(dir *os.File) error {
	info, err := dir.Stat()
	if err != nil {
		return err
	}
	if owner := info.Sys().(*syscall.Stat_t).Uid; int(owner) != os.Geteuid() {
		return fmt.Errorf("the data directory %q belongs to user %d: run as that user, or choose another with --data", dir.Name(), owner)
	}
	return nil
}

func lock(dir *os.File) error {
	for began := time.Now(); ; time.Sleep(lockPollInterval) {
		switch err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); {
		case err == nil:
			return nil
		case !errors.Is(err, syscall.EWOULDBLOCK):
			return fmt.Errorf("cannot lock the data directory %q (%w): choose one on a local disk with --data", dir.Name(), err)
		case time.Since(began) > patienceWith(dir.Name()):
			return fmt.Errorf("the data directory %q is in use by another fluidfs: stop that one, or choose another with --data", dir.Name())
		}
	}
}

// patienceWith tells a daemon that is stopping by its socket, which goes first.
func patienceWith(dir string) time.Duration {
	if _, err := os.Lstat(filepath.Join(dir, control.SocketName)); err != nil {
		return stopPatience
	}
	return lockPatience
}

// checkApart refuses a data directory and a mount point of which one holds the
// other. A daemon that reached its own mount would wait on itself for ever.
func checkApart(dataDir, mountDir string) error {
	for _, data := range []string{dataDir, realPath(dataDir)} {
		if within(data, realPath(mountDir)) {
			return fmt.Errorf("the data directory %q is inside the mount point %q, which would hide it: choose another with --data", dataDir, mountDir)
		}
	}
	if within(realPath(mountDir), realPath(dataDir)) {
		return fmt.Errorf("the mount point %q is inside the data directory %q, which is the node's alone: mount somewhere else", mountDir, dataDir)
	}
	return nil
}

// within reports whether an absolute path leads to top or through it, under
// top's own name or another.
func within(path, top string) bool {
	topInfo, _ := os.Stat(top)
	for ; ; path = filepath.Dir(path) {
		if info, _ := os.Stat(path); path == top || os.SameFile(info, topInfo) {
			return true
		}
		if path == "/" {
			return false
		}
	}
}

// realPath resolves the symbolic links in as much of an absolute path as exists.
func realPath(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if path == "/" {
		return path
	}
	return filepath.Join(realPath(filepath.Dir(path)), filepath.Base(path))
}

// absolute is filepath.Abs for a process whose working directory may be a dead
// mount, which that would look at.
func absolute(path string) (string, error) {
	if filepath.IsAbs(path) {
		return filepath.Clean(path), nil
	}
	dir, err := syscall.Getwd()
	if err != nil {
		return "", fmt.Errorf("cannot find the current directory (%w): give an absolute path for %q", err, path)
	}
	return filepath.Join(dir, path), nil
}
