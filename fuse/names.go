package fuse

import (
	"errors"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/meta"
)

func (fs *fileSystem) Lookup(cancel <-chan struct{}, in *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	return fs.serve(cancel, in, func(r *request) error {
		n, err := fs.v.Lookup(r, meta.Ino(in.NodeId), name)
		if errors.Is(err, meta.ErrNotFound) && n.EntryFor > 0 {
			out.SetEntryTimeout(n.EntryFor) // with no node id, the absence is cached
			return nil
		}
		return entry(out, n, err)
	})
}

func creation(in *gofuse.InHeader, name string, mode uint32) meta.Create {
	return meta.Create{Dir: meta.Ino(in.NodeId), Name: name, Mode: mode, UID: in.Uid, GID: in.Gid}
}

func (fs *fileSystem) create(cancel <-chan struct{}, in *gofuse.InHeader, op meta.Create, out *gofuse.EntryOut) gofuse.Status {
	return fs.serve(cancel, in, func(r *request) error {
		n, err := fs.v.Create(r, op)
		return entry(out, n, err)
	})
}

func (fs *fileSystem) Mknod(cancel <-chan struct{}, in *gofuse.MknodIn, name string, out *gofuse.EntryOut) gofuse.Status {
	op := creation(&in.InHeader, name, in.Mode)
	op.Device = in.Rdev
	return fs.create(cancel, &in.InHeader, op, out)
}

func (fs *fileSystem) Mkdir(cancel <-chan struct{}, in *gofuse.MkdirIn, name string, out *gofuse.EntryOut) gofuse.Status {
	return fs.create(cancel, &in.InHeader, creation(&in.InHeader, name, in.Mode|meta.TypeDir), out)
}

func (fs *fileSystem) Symlink(cancel <-chan struct{}, in *gofuse.InHeader, target, name string, out *gofuse.EntryOut) gofuse.Status {
	op := creation(in, name, meta.TypeSymlink|0o777)
	op.Target = target
	return fs.create(cancel, in, op, out)
}

func (fs *fileSystem) Readlink(cancel <-chan struct{}, in *gofuse.InHeader) (target []byte, status gofuse.Status) {
	status = fs.serve(cancel, in, func(r *request) error {
		n, err := fs.v.Stat(r, meta.Ino(in.NodeId))
		target = []byte(n.Target)
		return err
	})
	return target, status
}

func (fs *fileSystem) Link(cancel <-chan struct{}, in *gofuse.LinkIn, name string, out *gofuse.EntryOut) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		n, err := fs.v.Link(r, meta.Link{Ino: meta.Ino(in.Oldnodeid), Dir: meta.Ino(in.NodeId), Name: name})
		return entry(out, n, err)
	})
}

func (fs *fileSystem) Unlink(cancel <-chan struct{}, in *gofuse.InHeader, name string) gofuse.Status {
	return fs.serve(cancel, in, func(r *request) error {
		return fs.v.Remove(r, meta.Remove{Dir: meta.Ino(in.NodeId), Name: name})
	})
}

func (fs *fileSystem) Rmdir(cancel <-chan struct{}, in *gofuse.InHeader, name string) gofuse.Status {
	return fs.serve(cancel, in, func(r *request) error {
		return fs.v.Remove(r, meta.Remove{Dir: meta.Ino(in.NodeId), Name: name, IsDir: true})
	})
}

var renameModes = map[uint32]meta.RenameMode{
	0: meta.Replace, unix.RENAME_NOREPLACE: meta.NoReplace, unix.RENAME_EXCHANGE: meta.Exchange,
}

func (fs *fileSystem) Rename(cancel <-chan struct{}, in *gofuse.RenameIn, from, to string) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		mode, known := renameModes[in.Flags]
		if !known {
			return refuse(syscall.EINVAL)
		}
		return fs.v.Rename(r, meta.Rename{
			FromDir: meta.Ino(in.NodeId), FromName: from, ToDir: fs.conn.top.ino(in.Newdir), ToName: to, Mode: mode,
		})
	})
}
