package ledger

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

const (
	timeout = 30 * time.Second

	strong, eventual = false, true
)

// mount is a real volume on a replica. Blobs are in a map that all share.
type mount struct {
	*replica
	v        *volume.Volume
	forest   *meta.Forest
	eventual bool
}

// thread is the context of the kernel's calls.
type thread struct{ context.Context }

func (thread) Thread() uint32 { return 1 }

var caller = thread{ctx}

// mount joins the directory, which it founds if it must, and starts a volume.
func (w *world) mount(eventual bool) *mount {
	m := &mount{replica: w.newReplica(), eventual: eventual}
	m.run(func() map[Tag]Machine { return map[Tag]Machine{Container: Rules(meta.ApplyCommand), Packs: journal} })
	m.commit(Container, string(meta.Charter{Container: ident.Top, Mode: 0o755}.Genesis(time.Now())))
	m.stop()
	m.start()
	return m
}

func (m *mount) start() {
	w, self, name := m.w, ident.Node(m.id), fmt.Sprint("n", m.id)
	m.forest = meta.NewForest()
	m.run(func() map[Tag]Machine {
		pools, err := pool.NewSet(pool.Options{Self: self, Name: name, DB: m.db, Log: silent, Linger: pool.BucketLinger})
		w.check(cmp.Or(err, m.disk.MkdirAll("outbox"), m.disk.SyncDir(".")))
		m.v, err = volume.New(volume.Config{
			Self: self, Name: name, Disk: disk.Sub(m.disk, "outbox"), Forest: m.forest, Pools: pools,
			Eventual: m.eventual, Leaderless: true, Timeout: timeout, Log: silent, Uptime: w.uptime,
			Blobs: func(ident.Container) (volume.Blobs, error) { return blobs{w}, nil },
		})
		w.check(err)
		top, err := m.v.Attach(ident.Top)
		w.check(err)
		return map[Tag]Machine{Container: top, Packs: journal}
	})
	running, cancel := context.WithCancel(ctx)
	v, log, stopLedger, ended := m.v, m.Part(Container), m.stop, make(chan error)
	go func() { ended <- v.Run(running, func(ident.Container) volume.Log { return log }) }()
	m.stop = sync.OnceFunc(func() {
		cancel()
		w.check(cmp.Or(<-ended, v.Close()))
		stopLedger()
	})
}

// unmount stops as the daemon does on SIGTERM.
func (m *mount) unmount() {
	m.w.t.Helper()
	m.w.check(m.v.Stop(ctx))
	m.stop()
}

// resume starts, and gives the mount a moment to catch up.
func (m *mount) resume() {
	m.start()
	time.Sleep(3 * time.Second)
}

// walk looks a path up as the kernel does, and hands its inode to a call. It tries twice.
func (m *mount) walk(path string, call func(meta.Ino) error) (err error) {
	for range 2 {
		a := volume.Answer{Inode: meta.Inode{Ino: meta.Root}}
		err = nil
		for name := range strings.SplitSeq(path, "/") {
			if err == nil && name != "." {
				a, err = m.v.Lookup(caller, a.Ino, name)
			}
		}
		if err == nil {
			err = call(a.Ino)
		}
		if !errors.Is(err, volume.ErrStale) {
			break
		}
	}
	return err
}

func (m *mount) place(path string) (dir meta.Ino, name string) {
	m.w.t.Helper()
	i := strings.LastIndex(path, "/")
	m.w.check(m.walk(cmp.Or(path[:max(i, 0)], "."), func(ino meta.Ino) error {
		dir = ino
		return nil
	}))
	return dir, path[i+1:]
}

func (m *mount) open(path string, access volume.Access) (h *volume.Handle, err error) {
	err = m.walk(path, func(ino meta.Ino) (err error) {
		h, err = m.v.Open(caller, ino, access)
		return err
	})
	return h, err
}

func (m *mount) write(path, content string) {
	m.w.t.Helper()
	h, err := m.open(path, volume.Access{Write: true, Truncate: true})
	if errors.Is(err, meta.ErrNotFound) {
		dir, name := m.place(path)
		h, _, err = m.v.CreateOpen(caller, meta.Create{Dir: dir, Name: name, Mode: 0o644}, volume.Access{Write: true})
	}
	m.w.check(err)
	m.w.check(cmp.Or(h.WriteAt(caller, []byte(content), 0), h.Flush(caller), h.Release(caller)))
}

func (m *mount) read(path string) (string, error) {
	h, err := m.open(path, volume.Access{})
	if err != nil {
		return "", err
	}
	buf := make([]byte, 100)
	n, err := h.ReadAt(caller, buf, 0)
	return string(buf[:n]), cmp.Or(err, h.Release(caller))
}

func (m *mount) wantFile(path, want string) {
	m.w.t.Helper()
	if got, err := m.read(path); got != want || err != nil {
		m.w.t.Errorf("node %d reads %q, %v from %s; want %q", m.id, got, err, path, want)
	}
}

func (m *mount) mkdir(path string) error {
	dir, name := m.place(path)
	_, err := m.v.Create(caller, meta.Create{Dir: dir, Name: name, Mode: meta.TypeDir | 0o755})
	return err
}

func (m *mount) remove(path string) {
	m.w.t.Helper()
	dir, name := m.place(path)
	m.w.check(m.v.Remove(caller, meta.Remove{Dir: dir, Name: name}))
}

func (m *mount) rename(from, to string) {
	m.w.t.Helper()
	var op meta.Rename
	op.FromDir, op.FromName = m.place(from)
	op.ToDir, op.ToName = m.place(to)
	m.w.check(m.v.Rename(caller, op))
}

func (m *mount) list(path string) (names []string) {
	m.w.t.Helper()
	m.w.check(m.walk(path, func(dir meta.Ino) error {
		l, err := m.v.OpenDir(caller, dir)
		if err != nil {
			return err
		}
		defer l.Close()
		page, err := l.After(caller, 2, 10_000, false)
		for _, e := range page {
			names = append(names, e.Name)
		}
		return err
	}))
	slices.Sort(names)
	return names
}

// expire applies a retention, as gc does if it is thorough.
func (m *mount) expire(r meta.Retention, thorough bool) volume.Expired {
	m.w.t.Helper()
	done, err := m.v.Expire(ctx, ident.Top, volume.Expiry{Retention: r, Thorough: thorough, Census: func(context.Context) (c meta.Census, _ error) {
		for _, r := range m.w.replicas {
			c.Members, c.LastNode = append(c.Members, ident.Node(r.id)), ident.Node(r.id)
		}
		return c, nil
	}})
	m.w.check(err)
	return done
}

type blobs struct{ w *world }

func (b blobs) Put(_ context.Context, data []byte) (chunk.Hash, error) {
	b.w.blobs.Store(chunk.Sum(data), slices.Clone(data))
	return chunk.Sum(data), nil
}

func (b blobs) Get(_ context.Context, h chunk.Hash) ([]byte, error) {
	if data, ok := b.w.blobs.Load(h); ok {
		return data.([]byte), nil
	}
	return nil, replication.ErrLost
}

func (b blobs) ReadAt(ctx context.Context, h chunk.Hash, p []byte, off int64) error {
	data, err := b.Get(ctx, h)
	if err == nil {
		copy(p, data[off:])
	}
	return err
}

func (blobs) Secure(ctx context.Context, _ []replication.Need, _ func()) (replication.Receipt, error) {
	return replication.Receipt{Holders: []ident.Node{ident.First}}, wait.For(ctx, roundTrip)
}

func (blobs) Reclaim(context.Context, chunk.Recipe, chunk.Recipe) (bool, error) { return true, nil }
func (blobs) Claim(context.Context, meta.OpID, replication.Need) (bool, error)  { return true, nil }
func (blobs) Sent(context.Context, []replication.Need)                          {}
func (blobs) Prefetch([]chunk.Extent)                                           {}
func (blobs) AheadBytes() int64                                                 { return 0 }
func (blobs) OpenBytes() int64                                                  { return 0 }
func (blobs) Sync() error                                                       { return nil }
func (blobs) ReleaseUnsent() error                                              { return nil }
func (blobs) Discard([]chunk.Hash)                                              {}
func (blobs) Moved(meta.Ino)                                                    {}
