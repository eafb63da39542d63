package fuse

import (
	"slices"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fluidfs/fluidfs/meta"
)

var lockTypes = []uint32{
	meta.NoRight: syscall.F_UNLCK, meta.ReadRight: syscall.F_RDLCK, meta.WriteRight: syscall.F_WRLCK,
}

func lock(in *gofuse.LkIn) meta.Lock {
	return meta.Lock{
		Locker: meta.Locker{Owner: in.Owner, Flock: in.LkFlags&gofuse.LK_FLOCK != 0},
		Right:  meta.Right(slices.Index(lockTypes, in.Lk.Typ)), // the kernel sends no others
		Start:  in.Lk.Start, End: in.Lk.End, Pid: in.Lk.Pid,
	}
}

func (fs *fileSystem) GetLk(cancel <-chan struct{}, in *gofuse.LkIn, out *gofuse.LkOut) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		l, _, err := fs.files.get(in.Fh).Blocker(r, lock(in))
		out.Lk = gofuse.FileLock{Start: l.Start, End: l.End, Typ: lockTypes[l.Right], Pid: l.Pid}
		return err
	})
}

func (fs *fileSystem) SetLk(cancel <-chan struct{}, in *gofuse.LkIn) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		return fs.files.get(in.Fh).SetLock(r, lock(in), nil)
	})
}

// SetLkw is the one call that any signal interrupts, as programs expect of it.
func (fs *fileSystem) SetLkw(cancel <-chan struct{}, in *gofuse.LkIn) gofuse.Status {
	return fs.serve(cancel, &in.InHeader, func(r *request) error {
		want := lock(in)
		want.Waiting = true
		return fs.files.get(in.Fh).SetLock(r, want, cancel)
	})
}
