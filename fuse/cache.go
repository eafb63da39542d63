package fuse

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"strconv"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/meta"
)

// kernelCache asks the kernel to drop what it has cached. Such a request fails
// only if there is nothing to drop.
type kernelCache struct {
	server *gofuse.Server
	// device is for expiring entries, which go-fuse has no call for. It is nil if
	// the kernel cannot (before Linux 6.2).
	device *os.File
}

func newKernelCache(server *gofuse.Server) *kernelCache {
	c := &kernelCache{server: server}
	if server.KernelSettings().Flags64()&gofuse.CAP_HAS_EXPIRE_ONLY != 0 {
		c.device = findDevice()
	}
	return c
}

// findDevice returns a copy of the process's descriptor of the FUSE device, if
// it has exactly one.
func findDevice() *os.File {
	links, _ := filepath.Glob("/proc/self/fd/*") // the pattern is well formed
	var fds []int
	for _, link := range links {
		if target, _ := os.Readlink(link); target == device {
			fd, _ := strconv.Atoi(filepath.Base(link))
			fds = append(fds, fd)
		}
	}
	if len(fds) != 1 {
		return nil
	}
	fd, err := unix.FcntlInt(uintptr(fds[0]), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	return os.NewFile(uintptr(fd), device)
}

func (c *kernelCache) close() {
	if c.device != nil {
		_ = c.device.Close() // nothing is buffered
	}
}

// ExpireEntry makes the kernel ask again before it uses a name. Where it can only
// remove entries, those of directories are left alone: removing one unmounts what
// is below it, and makes getcwd fail there.
func (c *kernelCache) ExpireEntry(dir meta.Ino, name string, isDir bool) bool {
	if c.device == nil {
		if !isDir {
			c.server.EntryNotify(uint64(dir), name)
		}
		return !isDir
	}
	var request struct {
		gofuse.OutHeader
		gofuse.NotifyInvalEntryOut
	}
	request.Length, request.Status = uint32(binary.Size(request)+len(name)+1), -gofuse.NOTIFY_INVAL_ENTRY
	request.Parent, request.NameLen, request.Flags = uint64(dir), uint32(len(name)), gofuse.EXPIRE_ONLY
	message, _ := binary.Append(nil, binary.NativeEndian, request) // its size is fixed
	_, _ = c.device.Write(append(append(message, name...), 0))
	return true
}

// DropAttrs makes the kernel ask for an inode's attributes again.
func (c *kernelCache) DropAttrs(ino meta.Ino) { c.server.InodeNotify(uint64(ino), -1, 0) }

// DropPages drops a file's attributes and pages.
func (c *kernelCache) DropPages(ino meta.Ino, at, length int64) {
	c.server.InodeNotify(uint64(ino), at, length)
}
