package fuse

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fluidfs/fluidfs/internal/meter"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	fsName = "fluidfs"

	maxRequestBytes = 1 << 20
	// maxBackground bounds the kernel's concurrent read-ahead and write-back.
	maxBackground = 32
	// unmountGrace is how long the last calls of an unmounted mount may take.
	unmountGrace = 2 * time.Second
)

// Options are the choices of a mount.
type Options struct {
	AllowOther bool // let other users in, subject to the files' permissions
	ReadOnly   bool
	Top        meta.Ino // the directory to show; zero is the whole volume
	Source     string   // what the mount table says is mounted
	Meter      *meter.Meter
	Log        *slog.Logger
}

// Server is a mounted volume.
type Server struct {
	dir     string
	number  string // of its device; empty if that is not known
	fs      *fileSystem
	unmount func() error
}

// Mount serves a volume at a directory that Prepare has passed. The process
// must never use the mount itself: it could wait for its own answer.
func Mount(dir string, v *volume.Volume, opts Options) (*Server, error) {
	device, err := attach(dir, opts)
	if err != nil {
		return nil, fmt.Errorf("mounting %q: %w; check that this user may write to it and use FUSE", dir, err)
	}
	c, err := newConn(device, top(cmp.Or(opts.Top, meta.Root)), opts.Log)
	fs := &fileSystem{RawFileSystem: gofuse.NewDefaultRawFileSystem(), v: v, log: opts.Log, meter: opts.Meter, conn: c}
	fs.calls.closing = make(chan struct{})
	c.server = gofuse.NewProtocolServer(fs, &gofuse.MountOptions{
		EnableLocks:   true,
		MaxWrite:      maxRequestBytes,
		MaxBackground: maxBackground,
		// A link's target never changes.
		EnableSymlinkCaching: true,
		ExtraCapabilities: gofuse.CAP_ATOMIC_O_TRUNC | gofuse.CAP_HANDLE_KILLPRIV_V2 |
			gofuse.CAP_DIRECT_IO_ALLOW_MMAP,
		// With this, every read would first ask for the file's times. Pages are
		// dropped at open, on a change of size, and when the volume says so.
		DisabledCapabilities: gofuse.CAP_AUTO_INVAL_DATA,
		Logger:               slog.NewLogLogger(opts.Log.Handler(), slog.LevelDebug),
		PanicHandler:         crash,
	})
	var capabilities uint64
	if err == nil {
		capabilities, err = c.greet()
	}
	if err != nil {
		c.end()
		return nil, errors.Join(err, detach(dir))
	}
	fs.directAppends = capabilities&gofuse.CAP_DIRECT_IO_ALLOW_MMAP != 0
	v.SetCache(kernelCache{conn: c, canExpire: capabilities&gofuse.CAP_HAS_EXPIRE_ONLY != 0})
	_, number, err := mountedAt(dir)
	if err == nil {
		widenReadAhead(number)
		err = startWatchdog(number, c.ended)
	}
	if err != nil {
		opts.Log.Warn("if this daemon is killed, its mount may hang until `umount -f`: it needs /bin/sh, and fusectl mounted at "+controlDir, "cause", err)
	}
	c.serve()

	s := &Server{dir: dir, number: number, fs: fs}
	s.unmount = sync.OnceValue(s.stop)
	return s, nil
}

// crash ends the process after a panic in a handler, which may have left a
// draft half changed. What was acknowledged is on disk, and a restart is safe.
func crash(reason any) gofuse.Status {
	stack := debug.Stack()
	go panic(fmt.Sprintf("%v\n\n%s", reason, stack)) // go-fuse recovers this goroutine
	select {}
}

// Done is closed when the volume has been unmounted, by anyone, and nothing
// has files open in it.
func (s *Server) Done() <-chan struct{} { return s.fs.conn.ended }

// Unmount takes the mount away, even if it is busy. The volume gets no calls
// once it has returned.
func (s *Server) Unmount() error { return s.unmount() }

// UnmountIdle is Unmount, but fails and leaves the mount as it is if that is in use.
func (s *Server) UnmountIdle() error {
	if !s.inPlace() {
		return fmt.Errorf("%q is not this node's mount any more, or another covers it", s.dir)
	}
	if err := detachIdle(s.dir); err != nil {
		return fmt.Errorf("cannot unmount %q: %w", s.dir, err)
	}
	return s.Unmount()
}

// inPlace reports whether to unmount the directory would take this mount, and no other.
func (s *Server) inPlace() bool {
	_, number, err := mountedAt(s.dir)
	return err != nil || s.number == "" || number == s.number
}

func (s *Server) stop() error {
	defer s.fs.calls.close()
	select {
	case <-s.Done():
		return nil
	default:
	}
	var err error
	if s.inPlace() {
		err = detach(s.dir)
	}
	select {
	case <-s.Done():
		return nil
	case <-time.After(unmountGrace):
		return err
	}
}
