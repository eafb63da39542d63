package fuse

import (
	"context"
	"errors"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// refuse is an answer that this package decides by itself. It is a type of its
// own so that an errno from the data directory is never mistaken for one.
type refuse syscall.Errno

func (r refuse) Error() string { return syscall.Errno(r).Error() }

var errnos = []struct {
	err   error
	errno syscall.Errno
}{
	{meta.ErrNotFound, syscall.ENOENT},
	{meta.ErrNoXattr, syscall.ENODATA},
	{meta.ErrExists, syscall.EEXIST},
	{meta.ErrNotDir, syscall.ENOTDIR},
	{meta.ErrIsDir, syscall.EISDIR},
	{meta.ErrNotEmpty, syscall.ENOTEMPTY},
	{meta.ErrInvalid, syscall.EINVAL},
	{meta.ErrNameTooLong, syscall.ENAMETOOLONG},
	{meta.ErrTooManyLinks, syscall.EMLINK},
	{meta.ErrNotPermitted, syscall.EPERM},
	{meta.ErrXattrsFull, syscall.ENOSPC},
	{meta.ErrBusy, syscall.EBUSY},
	{meta.ErrCrossContainer, syscall.EXDEV},
	{meta.ErrLocked, syscall.EAGAIN},
	{meta.ErrDeadlock, syscall.EDEADLK},
	{meta.ErrTooManyLocks, syscall.ENOLCK},
	{meta.ErrSnapshotGone, syscall.ESTALE},
	{volume.ErrReadOnly, syscall.EROFS},
	{volume.ErrInterrupted, syscall.EINTR},
	{volume.ErrTooBig, syscall.EFBIG},
	{volume.ErrPastEnd, syscall.ENXIO},
	{volume.ErrTimeout, syscall.ETIMEDOUT},
	{volume.ErrStopped, syscall.ENOTCONN},
	{volume.ErrStale, syscall.ESTALE},
	{volume.ErrNotFollowed, syscall.EREMOTE},
	{volume.ErrNotArrived, syscall.EREMOTE},
	{replication.ErrOffline, syscall.EHOSTUNREACH},
	{replication.ErrUnreachable, syscall.ETIMEDOUT},
	{syscall.ENOSPC, syscall.ENOSPC},
	{syscall.EDQUOT, syscall.EDQUOT},
	{context.Canceled, syscall.EINTR},
}

// status is the one place where an error becomes an errno. What has none of its
// own is EIO, and is logged, since EIO tells the user nothing.
func (fs *fileSystem) status(in *gofuse.InHeader, err error) gofuse.Status {
	if err == nil {
		return gofuse.OK
	}
	if r, ok := errors.AsType[refuse](err); ok {
		return gofuse.Status(r)
	}
	for _, e := range errnos {
		if errors.Is(err, e.err) {
			return gofuse.Status(e.errno)
		}
	}
	fs.log.Error("a call failed with EIO", "inode", in.NodeId, "pid", in.Pid, "cause", err)
	return gofuse.EIO
}
