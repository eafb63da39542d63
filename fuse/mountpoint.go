package fuse

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	device     = "/dev/fuse"
	configFile = "/etc/fuse.conf"
	controlDir = "/sys/fs/fuse/connections"
)

// Prepare makes sure that a volume can be mounted at a directory: it clears the
// mount that a dead daemon left there, and makes the directory if need be.
func Prepare(dir string, allowOther bool) error {
	if err := checkFUSE(allowOther); err != nil {
		return err
	}
	dir, err := resolve(dir)
	if err != nil {
		return err
	}
	if err := clearDead(dir); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return fmt.Errorf("cannot make the mount point: %w; name a directory that this user can write to", err)
	}
	if err := unix.Access(dir, unix.W_OK); err != nil {
		return fmt.Errorf("cannot mount at %q: %w; name a directory that this user can write to", dir, err)
	}
	return nil
}

// resolve follows symbolic links without looking into the directory that they
// end at, since a dead mount cannot be looked into.
func resolve(dir string) (string, error) {
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return filepath.Abs(dir)
	}
	path, err := os.Readlink(fmt.Sprintf("/proc/self/fd/%d", fd))
	return path, errors.Join(err, unix.Close(fd))
}

func clearDead(dir string) error {
	for {
		kind, _, err := mountedAt(dir)
		if err != nil || !strings.HasPrefix(kind, "fuse") {
			return err
		}
		// statfs is never answered from a cache, and never waits for a quorum.
		dead := errors.Is(unix.Statfs(dir, new(unix.Statfs_t)), syscall.ENOTCONN)
		if !dead || kind != "fuse."+fsName {
			return fmt.Errorf("%q is already mounted (%s): unmount it with `fusermount3 -u`, or name another directory", dir, kind)
		}
		if err := detach(dir); err != nil {
			return fmt.Errorf("clearing the dead mount at %q: %w", dir, err)
		}
	}
}

// widenReadAhead lets the kernel read a stream in requests of the largest size.
// Only root may; others get requests of 128 KiB.
func widenReadAhead(number string) {
	if number != "" {
		_ = os.WriteFile("/sys/class/bdi/"+number+"/read_ahead_kb", fmt.Append(nil, 2*maxRequestBytes>>10), 0)
	}
}

func checkFUSE(allowOther bool) error {
	f, err := os.OpenFile(device, os.O_RDWR, 0)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("this user may not use FUSE (%w): let it read and write %s, whose usual mode is 0666", err, device)
	case err != nil:
		return fmt.Errorf("FUSE is not available (%w): run `modprobe fuse`, or give the container the device %s", err, device)
	}
	if err := f.Close(); err != nil || mountsDirectly() {
		return err
	}
	if _, err := findHelper(); err != nil {
		return err
	}
	if allowOther && !othersAllowed() {
		return fmt.Errorf("--allow-other needs the line user_allow_other in %s: add it, or mount as root", configFile)
	}
	return nil
}

func othersAllowed() bool {
	config, _ := os.ReadFile(configFile) // no file, no permission
	return slices.ContainsFunc(strings.Split(string(config), "\n"), func(line string) bool {
		return strings.TrimSpace(line) == "user_allow_other"
	})
}
