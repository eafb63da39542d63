package fuse

import (
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fluidfs/fluidfs/internal/volume"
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
	Log        *slog.Logger
}

// Server is a mounted volume.
type Server struct {
	dir     string
	fs      *fileSystem
	done    chan struct{}
	unmount func() error
}

// Mount serves a volume at a directory that Prepare has passed. The process
// must never use the mount itself: it could wait for its own answer.
func Mount(dir string, v *volume.Volume, opts Options) (*Server, error) {
	fs := &fileSystem{RawFileSystem: gofuse.NewDefaultRawFileSystem(), v: v, log: opts.Log}
	fs.calls.closing = make(chan struct{})
	server, err := gofuse.NewServer(fs, dir, &gofuse.MountOptions{
		FsName: fsName, Name: fsName,
		// The kernel checks permissions. Reads set no access time, or each
		// would be a commit.
		Options:           []string{"default_permissions"},
		AllowOther:        opts.AllowOther,
		DirectMountStrict: mountsDirectly(),
		EnableLocks:       true,
		MaxWrite:          maxRequestBytes,
		MaxBackground:     maxBackground,
		DisableSplice:     true, // replies come from memory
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
	if err != nil {
		return nil, fmt.Errorf("mounting %q: %w; check that this user may write to it and use FUSE", dir, err)
	}

	widenReadAhead(dir)

	s := &Server{dir: dir, fs: fs, done: make(chan struct{})}
	s.unmount = sync.OnceValue(s.stop)
	cache := newKernelCache(server)
	v.SetCache(cache)
	go func() {
		defer close(s.done)
		defer cache.close()
		server.Serve()
	}()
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
func (s *Server) Done() <-chan struct{} { return s.done }

// Unmount takes the mount away, even if it is busy. The volume gets no calls
// once it has returned.
func (s *Server) Unmount() error { return s.unmount() }

func (s *Server) stop() error {
	defer s.fs.calls.close()
	select {
	case <-s.done:
		return nil
	default:
	}
	err := detach(s.dir)
	select {
	case <-s.done:
		return nil
	case <-time.After(unmountGrace):
		return err
	}
}
