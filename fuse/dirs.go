package fuse

import (
	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fluidfs/fluidfs/meta"
)

// The least room that an entry takes in a reply, without and with attributes.
const (
	minDirentBytes     = 32
	minDirentPlusBytes = 160
)

func (fs *fileSystem) OpenDir(cancel <-chan struct{}, in *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		l, err := fs.v.OpenDir(r, meta.Ino(in.NodeId))
		if err != nil {
			return err
		}
		out.Fh = fs.dirs.add(l)
		if l.MayCache() {
			out.OpenFlags |= gofuse.FOPEN_CACHE_DIR
		}
		if l.CacheIsValid() {
			out.OpenFlags |= gofuse.FOPEN_KEEP_CACHE
		}
		return nil
	})
}

func (fs *fileSystem) ReleaseDir(in *gofuse.ReleaseIn) { fs.dirs.remove(in.Fh).Close() }

func (fs *fileSystem) FsyncDir(cancel <-chan struct{}, in *gofuse.FsyncIn) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error { return fs.v.SyncDir(r, meta.Ino(in.NodeId)) })
}

func (fs *fileSystem) ReadDir(cancel <-chan struct{}, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		page, err := fs.dirs.get(in.Fh).After(r, in.Offset, int(in.Size/minDirentBytes), false)
		for _, e := range page {
			if !out.AddDirEntry(fs.conn.top.dirent(in.NodeId, e.Entry)) {
				break
			}
		}
		return err
	})
}

func (fs *fileSystem) ReadDirPlus(cancel <-chan struct{}, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		page, err := fs.dirs.get(in.Fh).After(r, in.Offset, int(in.Size/minDirentPlusBytes), true)
		for _, e := range page {
			inode := out.AddDirLookupEntry(fs.conn.top.dirent(in.NodeId, e.Entry))
			if inode == nil {
				break
			}
			if e.Answer != nil {
				_ = entry(inode, *e.Answer, nil)
			}
		}
		return err
	})
}
