package fuse

import (
	"errors"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/internal/meter"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

// maxCopyBytes fits the 32 bits in which a copy's length is answered.
const maxCopyBytes = 1 << 31

func access(flags uint32) volume.Access {
	return volume.Access{Write: flags&syscall.O_ACCMODE != syscall.O_RDONLY, Truncate: flags&syscall.O_TRUNC != 0}
}

// opened answers with a handle.
func (fs *fileSystem) opened(out *gofuse.OpenOut, h *volume.Handle, flags uint32) {
	out.Fh = fs.files.add(h)
	if h.CacheIsValid() {
		out.OpenFlags |= gofuse.FOPEN_KEEP_CACHE
	}
	if !h.Writes() && !h.IsLocked() {
		out.OpenFlags |= gofuse.FOPEN_NOFLUSH
	}
	if h.Writes() && flags&syscall.O_APPEND != 0 && fs.directAppends {
		// The kernel cannot know where the end is, so it must not cache the bytes there.
		out.OpenFlags |= gofuse.FOPEN_DIRECT_IO
	}
}

func (fs *fileSystem) Open(cancel <-chan struct{}, in *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		// go-fuse calls the field of the open's own flags Mode.
		if err := fs.unprivilege(r, in.NodeId, in.Mode&gofuse.OPEN_KILL_SUIDGID); err != nil {
			return err
		}
		h, err := fs.v.Open(r, meta.Ino(in.NodeId), access(in.Flags))
		if err == nil {
			fs.opened(out, h, in.Flags)
		}
		return err
	})
}

func (fs *fileSystem) Create(cancel <-chan struct{}, in *gofuse.CreateIn, name string, out *gofuse.CreateOut) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		for {
			h, n, err := fs.v.CreateOpen(r, creation(&in.InHeader, name, in.Mode), access(in.Flags))
			if errors.Is(err, meta.ErrExists) && in.Flags&syscall.O_EXCL == 0 {
				if h, n, err = fs.openRival(r, in, name); errors.Is(err, volume.ErrStale) {
					h, n, err = fs.openRival(r, in, name) // the kernel may be on its last try
				}
				if errors.Is(err, meta.ErrNotFound) {
					continue
				}
			}
			if err == nil {
				fs.opened(&out.OpenOut, h, in.Flags)
			}
			return entry(&out.EntryOut, n, err)
		}
	})
}

// openRival opens the file that another node created between the kernel's lookup
// and its create. The kernel checks no permissions on what a create returns, so
// any but a plain case gets ESTALE, which makes it look the name up again.
func (fs *fileSystem) openRival(r *request, in *gofuse.CreateIn, name string) (*volume.Handle, volume.Answer, error) {
	n, err := fs.v.Lookup(r, meta.Ino(in.NodeId), name)
	if err != nil {
		return nil, n, err
	}
	const ownerMayUse = 0o600
	if !n.IsRegular() || n.UID != in.Uid || n.Mode&ownerMayUse != ownerMayUse || n.Mode != n.Unprivileged() {
		return nil, n, refuse(syscall.ESTALE)
	}
	h, err := fs.v.Open(r, n.Ino, access(in.Flags))
	if in.Flags&syscall.O_TRUNC != 0 {
		n.Size, n.DataBytes = 0, 0
	}
	return h, n, err
}

func (fs *fileSystem) Tmpfile(cancel <-chan struct{}, in *gofuse.CreateIn, out *gofuse.CreateOut) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		op := creation(&in.InHeader, "", in.Mode)
		h, n, err := fs.v.CreateOpen(r, op, access(in.Flags))
		if err == nil {
			fs.opened(&out.OpenOut, h, in.Flags)
			n.Links = 1 // the kernel takes this one away itself
		}
		return entry(&out.EntryOut, n, err)
	})
}

func (fs *fileSystem) Read(cancel <-chan struct{}, in *gofuse.ReadIn, buf []byte) (result gofuse.ReadResult, status gofuse.Status) {
	status = fs.serve(cancel, &in.InHeader, func(r *request) error {
		n, err := fs.files.get(in.Fh).ReadAt(r, buf[:in.Size], int64(in.Offset))
		if err == nil {
			result = gofuse.ReadResultData(buf[:n])
			fs.meter.Count(meter.Read, n)
		}
		return err
	})
	return result, status
}

func (fs *fileSystem) Write(cancel <-chan struct{}, in *gofuse.WriteIn, data []byte) (uint32, gofuse.Status) {
	status := fs.serve(cancel, &in.InHeader, func(r *request) error {
		h := fs.files.get(in.Fh)
		if err := fs.unprivilege(r, in.NodeId, in.WriteFlags&gofuse.WRITE_KILL_SUIDGID); err != nil {
			return err
		}
		switch {
		case in.WriteFlags&gofuse.WRITE_CACHE != 0:
			return h.WriteBack(r, data, int64(in.Offset))
		case in.Flags&syscall.O_APPEND == 0:
			return h.WriteAt(r, data, int64(in.Offset))
		}
		if err := h.Append(r, data); err != nil || in.Flags&syscall.O_DSYNC == 0 {
			return err
		}
		return h.Sync(r) // the kernel follows only cached writes with an fsync
	})
	if status.Ok() {
		fs.meter.Count(meter.Written, len(data))
	}
	return uint32(len(data)), status
}

func (fs *fileSystem) Flush(cancel <-chan struct{}, in *gofuse.FlushIn) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		h := fs.files.get(in.Fh)
		return errors.Join(h.Flush(r), h.Unlock(r, in.LockOwner))
	})
}

func (fs *fileSystem) Fsync(cancel <-chan struct{}, in *gofuse.FsyncIn) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error { return fs.files.get(in.Fh).Sync(r) })
}

func (fs *fileSystem) Release(cancel <-chan struct{}, in *gofuse.ReleaseIn) {
	// Nobody hears the answer, and the volume keeps trying what has failed.
	fs.serve(cancel, &in.InHeader, func(r *request) error { return fs.files.remove(in.Fh).Release(r) })
}

func (fs *fileSystem) Lseek(cancel <-chan struct{}, in *gofuse.LseekIn, out *gofuse.LseekOut) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		if in.Whence != unix.SEEK_DATA && in.Whence != unix.SEEK_HOLE {
			return refuse(syscall.EINVAL)
		}
		offset, err := fs.files.get(in.Fh).Find(r, int64(in.Offset), in.Whence == unix.SEEK_HOLE)
		out.Offset = uint64(offset)
		return err
	})
}

func (fs *fileSystem) Fallocate(cancel <-chan struct{}, in *gofuse.FallocateIn) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		const zero = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
		if in.Mode&^(zero|unix.FALLOC_FL_KEEP_SIZE) != 0 {
			return refuse(syscall.ENOTSUP)
		}
		how := volume.Allocation{Zero: in.Mode&zero != 0, KeepSize: in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0}
		return fs.files.get(in.Fh).Allocate(r, int64(in.Offset), int64(in.Length), how)
	})
}

func (fs *fileSystem) CopyFileRange(cancel <-chan struct{}, in *gofuse.CopyFileRangeIn) (copied uint32, status gofuse.Status) {
	status = fs.serve(cancel, &in.InHeader, func(r *request) error {
		from, to := fs.files.get(in.FhIn), fs.files.get(in.FhOut)
		n, err := to.CopyFrom(r, from, int64(in.OffIn), int64(in.OffOut), int64(min(in.Len, maxCopyBytes)))
		copied = uint32(n)
		return err
	})
	return copied, status
}

// Ioctl answers as a file system that has none. ENOSYS would confuse isatty.
func (fs *fileSystem) Ioctl(<-chan struct{}, *gofuse.IoctlIn, []byte, *gofuse.IoctlOut, []byte) gofuse.Status {
	return gofuse.Status(syscall.ENOTTY)
}
