package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/disk"
)

const (
	lowSpaceBytes = 1 << 30
	otherDisk     = "keep the data directory on a local disk, with --data"
)

// faultOf takes apart one of FluidFS's errors, which end in a colon and their remedy.
func faultOf(err error) Finding {
	text := err.Error()
	if _, bare := errors.AsType[*fs.PathError](err); bare && !strings.Contains(text, "): ") {
		return fault(text, "see the permissions and the disk above")
	}
	if i := strings.LastIndex(text, ": "); i >= 0 {
		return fault(text[:i], text[i+len(": "):])
	}
	return fault(text, "see the node's log")
}

// judgeFUSE lets a node that runs pass: it has mounted already, or does not mean to.
func judgeFUSE(err error, running bool) Finding {
	if err == nil {
		return ok("this user can mount")
	}
	f := faultOf(err)
	if f.Remedy += " (fluidfs serve needs no FUSE)"; running {
		f.Result = Warning
	}
	return f
}

// nearest returns a path, or its nearest ancestor that can be looked at.
func nearest(path string) string {
	for {
		if _, err := os.Stat(path); err == nil || filepath.Dir(path) == path {
			return path
		}
		path = filepath.Dir(path)
	}
}

func ownerOf(info fs.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Uid) }

func checkPermissions(dir string) Finding {
	const another = ", or choose another directory with --data"
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if err := unix.Access(nearest(dir), unix.W_OK|unix.X_OK); err != nil {
			return fault(fmt.Sprintf("%q cannot be made in %q: %v", dir, nearest(dir), err), "make it for this user"+another)
		}
		return ok(fmt.Sprintf("%q can be made", dir))
	case err != nil:
		return fault(err.Error(), "run this as the user who runs the node"+another)
	case !info.IsDir():
		return fault(fmt.Sprintf("%q is not a directory", dir), "move it away"+another)
	case ownerOf(info) != os.Geteuid():
		return fault(fmt.Sprintf("%q belongs to user %d", dir, ownerOf(info)), "run this, and the node, as that user"+another)
	}
	if err := checkFiles(dir); errors.Is(err, syscall.EROFS) {
		return fault(err.Error(), "mount its disk for writing; if that became read-only by itself, see dmesg")
	} else if err != nil {
		return fault(err.Error(), fmt.Sprintf("give everything in %q to user %d with chown -R, and then chmod -R u+rwX", dir, os.Geteuid()))
	}
	if info.Mode().Perm()&0o077 != 0 {
		return warning(fmt.Sprintf("other users can enter %q, where the node keeps its keys", dir), "chmod 700 it, as the node does when it starts")
	}
	return ok(fmt.Sprintf("%q is this user's alone", dir))
}

// checkFiles returns why the node could not use the first file that it could not.
func checkFiles(dir string) error {
	return fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if name == "lost+found" && entry.IsDir() {
			return fs.SkipDir
		}
		path := filepath.Join(dir, name)
		if err == nil {
			err = unix.Access(path, unix.R_OK|unix.W_OK)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) { // a running node removes files
			return fmt.Errorf("this user cannot read and write %q: %w", path, err)
		}
		return nil
	})
}

func checkDisk(dir string) Finding {
	dir = nearest(dir)
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil {
		return fault(fmt.Sprintf("the disk of %q does not answer: %v", dir, err), "see dmesg")
	}
	return judgeDisk(stat, disk.Room(disk.OS(dir), 0))
}

func judgeDisk(stat unix.Statfs_t, noRoom error) Finding {
	const makeRoom = "free some space on it; fluidctl gc and a smaller --cache-size give back some of the node's"
	free := cli.Size(stat.Bavail * uint64(stat.Frsize))
	switch kind := uint32(stat.Type); {
	case noRoom != nil:
		return fault(fmt.Sprintf("only %v is free, so writes fail", free), makeRoom)
	case stat.Files > 0 && stat.Ffree == 0:
		return fault("it has no inodes left, so writes fail", "remove some files from it")
	case kind == unix.TMPFS_MAGIC, kind == unix.RAMFS_MAGIC:
		return warning("the data directory is in memory, and is lost at a reboot", otherDisk)
	case kind == unix.NFS_SUPER_MAGIC, kind == unix.CIFS_SUPER_MAGIC, kind == unix.SMB2_SUPER_MAGIC, kind == unix.FUSE_SUPER_MAGIC:
		return warning("the data directory is on a network or FUSE file system, whose syncs and locks may not hold", otherDisk)
	case free < lowSpaceBytes:
		return warning(fmt.Sprintf("only %v is free", free), makeRoom)
	}
	return ok(fmt.Sprintf("%v is free", free))
}
