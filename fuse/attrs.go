package fuse

import (
	"strings"
	"syscall"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/meta"
)

func (fs *fileSystem) GetAttr(cancel <-chan struct{}, in *gofuse.GetAttrIn, out *gofuse.AttrOut) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		n, err := fs.v.Stat(r, meta.Ino(in.NodeId))
		return attr(out, n, err)
	})
}

func (fs *fileSystem) SetAttr(cancel <-chan struct{}, in *gofuse.SetAttrIn, out *gofuse.AttrOut) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		op := fs.setAttr(in)
		if op.Fields == meta.FieldUnprivileged && in.Valid&gofuse.FATTR_SIZE == 0 {
			if err := fs.mayUnprivilege(r, in); err != nil {
				return err
			}
		}
		if in.Valid&gofuse.FATTR_SIZE != 0 {
			if err := fs.truncate(r, in); err != nil {
				return err
			}
			if op.Fields &^= meta.FieldUnprivileged; op.Fields == 0 {
				n, err := fs.v.Stat(r, op.Ino)
				return attr(out, n, err)
			}
		}
		n, err := fs.v.SetAttr(r, op)
		return attr(out, n, err)
	})
}

// mayUnprivilege makes the check that the kernel leaves out for a request that
// sets nothing: only an owner or a writer may cost a file its set-id bits.
func (fs *fileSystem) mayUnprivilege(r *request, in *gofuse.SetAttrIn) error {
	n, err := fs.v.Stat(r, meta.Ino(in.NodeId))
	caller := in.Caller.Uid
	if err == nil && !n.IsDir() && n.Mode != n.Unprivileged() && caller != 0 && caller != n.UID && !fs.v.IsWritten(n.Ino) {
		return refuse(syscall.EPERM)
	}
	return err
}

func (fs *fileSystem) truncate(r *request, in *gofuse.SetAttrIn) error {
	if err := fs.unprivilege(r, in.NodeId, in.Valid&gofuse.FATTR_KILL_SUIDGID); err != nil {
		return err
	}
	if fh, ok := in.GetFh(); ok {
		return fs.files.get(fh).Truncate(r, int64(in.Size))
	}
	return fs.v.Truncate(r, meta.Ino(in.NodeId), int64(in.Size))
}

// unprivilege clears a file's set-id bits if the kernel's flag asks for that.
func (fs *fileSystem) unprivilege(r *request, node uint64, flag uint32) error {
	if flag == 0 {
		return nil
	}
	return fs.v.Unprivilege(r, meta.Ino(node))
}

func (fs *fileSystem) setAttr(in *gofuse.SetAttrIn) meta.SetAttr {
	op := meta.SetAttr{
		Ino: meta.Ino(in.NodeId), Mode: in.Mode, UID: in.Uid, GID: in.Gid,
		Atime: time.Unix(int64(in.Atime), int64(in.Atimensec)),
		Mtime: time.Unix(int64(in.Mtime), int64(in.Mtimensec)),
	}
	for _, f := range [...]struct {
		valid uint32
		field meta.Fields
	}{
		{gofuse.FATTR_MODE, meta.FieldMode},
		{gofuse.FATTR_UID, meta.FieldUID},
		{gofuse.FATTR_GID, meta.FieldGID},
		{gofuse.FATTR_ATIME, meta.FieldAtime},
		{gofuse.FATTR_MTIME, meta.FieldMtime},
		{gofuse.FATTR_KILL_SUIDGID, meta.FieldUnprivileged},
	} {
		if in.Valid&f.valid != 0 {
			op.Fields |= f.field
		}
	}
	now := fs.v.Now()
	if in.Valid&gofuse.FATTR_ATIME_NOW != 0 {
		op.Atime = now
	}
	if in.Valid&gofuse.FATTR_MTIME_NOW != 0 {
		op.Mtime = now
	}
	// A request that sets nothing is how the kernel passes on chown(-1, -1), and
	// that fallocate or copy_file_range is about to change a set-id file.
	if op.Fields == 0 {
		op.Fields = meta.FieldUnprivileged
	}
	return op
}

// isACL reports whether an attribute is an access control list. They are not
// enforced, so they must not seem to be accepted.
func isACL(name string) bool { return strings.HasPrefix(name, "system.") }

// reply copies an attribute, or a list of them, if the caller gave enough room.
func reply(dest, value []byte) (uint32, error) {
	if len(value) > len(dest) {
		return uint32(len(value)), refuse(syscall.ERANGE)
	}
	return uint32(copy(dest, value)), nil
}

func (fs *fileSystem) GetXAttr(cancel <-chan struct{}, in *gofuse.InHeader, name string, dest []byte) (size uint32, status gofuse.Status) {
	status = fs.serve(cancel, in, func(r *request) error {
		if isACL(name) {
			return refuse(syscall.ENOTSUP)
		}
		value, err := fs.v.Xattr(r, meta.Ino(in.NodeId), name)
		if err == nil {
			size, err = reply(dest, value)
		}
		return err
	})
	return size, status
}

func (fs *fileSystem) ListXAttr(cancel <-chan struct{}, in *gofuse.InHeader, dest []byte) (size uint32, status gofuse.Status) {
	status = fs.serve(cancel, in, func(r *request) error {
		names, err := fs.v.XattrNames(r, meta.Ino(in.NodeId))
		if err != nil {
			return err
		}
		var list []byte
		for _, name := range names {
			if in.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
				list = append(append(list, name...), 0)
			}
		}
		size, err = reply(dest, list)
		return err
	})
	return size, status
}

func (fs *fileSystem) SetXAttr(cancel <-chan struct{}, in *gofuse.SetXAttrIn, name string, value []byte) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		if isACL(name) {
			return refuse(syscall.ENOTSUP)
		}
		return fs.v.SetXattr(r, meta.SetXattr{
			Ino: meta.Ino(in.NodeId), Name: name, Value: string(value),
			MustBeNew: in.Flags&unix.XATTR_CREATE != 0, MustExist: in.Flags&unix.XATTR_REPLACE != 0,
		})
	})
}

func (fs *fileSystem) RemoveXAttr(cancel <-chan struct{}, in *gofuse.InHeader, name string) gofuse.Status {
	return fs.serve(cancel, in, func(r *request) error {
		if isACL(name) {
			return refuse(syscall.ENOTSUP)
		}
		return fs.v.RemoveXattr(r, meta.RemoveXattr{Ino: meta.Ino(in.NodeId), Name: name})
	})
}
