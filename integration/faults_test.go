package integration

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// load writes files through a mount until it is stopped, and remembers those
// whose close returned. A file's content follows from its name.
type load struct {
	stopped atomic.Bool
	workers sync.WaitGroup

	mu    sync.Mutex
	acked map[string][]string // by node
}

func contentOf(name string) []byte {
	size := []int{1, 3000, 40_000, 700_000}[int(name[len(name)-1])%4]
	return append([]byte(name), noise(name[len(name)-1], size)...)
}

func (l *load) run(n *node, prefix string) {
	mount, node := n.mount, n.name
	l.workers.Go(func() {
		for i := 0; !l.stopped.Load(); i++ {
			name := fmt.Sprint(prefix, "-", i)
			if os.WriteFile(filepath.Join(mount, name), contentOf(name), 0o644) != nil {
				return // its node was killed
			}
			l.mu.Lock()
			l.acked[node] = append(l.acked[node], name)
			l.mu.Unlock()
		}
	})
}

// advance waits until each node has acknowledged more files.
func (l *load) advance(t *testing.T, nodes []*node, files int) {
	count := func(n *node) int {
		l.mu.Lock()
		defer l.mu.Unlock()
		return len(l.acked[n.name])
	}
	for _, n := range nodes {
		want := count(n) + files
		eventually(t, n.name+" takes writes", func() bool { return count(n) >= want })
	}
}

func TestLeaderKilledUnderLoad(t *testing.T) {
	t.Parallel()
	c, l := threeVoters(t), &load{acked: map[string][]string{}}
	check := func() {
		for _, n := range c.running() {
			for _, names := range l.acked {
				for _, name := range names {
					wantFile(t, n.path(name), contentOf(name))
				}
			}
		}
	}
	for round := range 3 {
		l.stopped.Store(false)
		for _, n := range c.nodes {
			l.run(n, fmt.Sprint(n.name, "-", round, "a"))
			l.run(n, fmt.Sprint(n.name, "-", round, "b"))
		}
		l.advance(t, c.nodes, 5)
		leader := c.leader()
		leader.kill()
		l.advance(t, c.running(), 5)
		l.stopped.Store(true)
		l.workers.Wait()
		check() // without the node that wrote some of them
		leader.start()
		c.settle()
	}
	check()
}

func TestLosingTheQuorum(t *testing.T) {
	t.Parallel()
	c := threeVoters(t, "--timeout", "4s")
	n := c.nodes[0]
	writeFile(t, c.nodes[1].path("f"), []byte("content")) // which leaves n no lease
	c.nodes[1].ctl("sync")
	c.nodes[1].kill()
	c.nodes[2].kill()
	wantErrno(t, os.Mkdir(n.path("d"), 0o755), syscall.ETIMEDOUT)
	_, err := os.ReadFile(n.path("f"))
	wantErrno(t, err, syscall.ETIMEDOUT)
	must(t, unix.Statfs(n.mount, new(unix.Statfs_t)))
	n.status()

	c.nodes[1].start()
	eventually(t, "the mount works again", func() bool { return os.Mkdir(n.path("d"), 0o755) == nil })
	wantFile(t, n.path("f"), []byte("content"))
}

func TestAKilledProcessGetsFree(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	n, other := c.add("--timeout", "1h"), c.add()
	writeFile(t, other.path("f"), nil) // which leaves n no lease
	other.kill()
	cmd := exec.Command("cat", n.path("f"))
	cmd.SysProcAttr = &syscall.SysProcAttr{}
	cat, err := startProcess(cmd)
	must(t, err)
	eventually(t, "cat waits for the quorum", func() bool {
		state, _ := os.ReadFile(fmt.Sprintf("/proc/%d/wchan", cmd.Process.Pid))
		return bytes.Contains(state, []byte("request_wait_answer")) || bytes.Contains(state, []byte("fuse"))
	})
	must(t, cmd.Process.Signal(syscall.SIGINT))
	eventually(t, "cat exits", cat.hasExited)
}

func TestSignalsDoNotFailIO(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	here, there := c.add(), c.addEdge("--consistency", "strong")

	// The calls are raw, since the os package would hide EINTR.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var stopped atomic.Bool
	var storm sync.WaitGroup
	thread := unix.Gettid()
	storm.Go(func() {
		for !stopped.Load() {
			_ = unix.Tgkill(os.Getpid(), thread, unix.SIGURG)
			_ = unix.Nanosleep(&unix.Timespec{Nsec: 200_000}, nil)
		}
	})
	defer storm.Wait()
	defer stopped.Store(true)

	for i := range 20 {
		name, data, buf := fmt.Sprint(i), noise(byte(i), 200_000), make([]byte, 300_000)
		fd, err := unix.Open(here.path("tmp"), unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o644)
		must(t, err)
		written, err := unix.Write(fd, data)
		must(t, errors.Join(err, unix.Fsync(fd), unix.Close(fd), unix.Rename(here.path("tmp"), here.path(name))))
		fd, err = unix.Open(there.path(name), unix.O_RDONLY|unix.O_CLOEXEC, 0)
		must(t, err)
		read, err := unix.Read(fd, buf)
		must(t, errors.Join(err, unix.Close(fd)))
		if written != len(data) || !bytes.Equal(buf[:read], data) {
			t.Fatalf("wrote %d bytes and read %d of %d", written, read, len(data))
		}
	}
}

// rot flips a bit wherever a stopped node's packs hold some bytes.
func rot(t *testing.T, n *node, needle []byte) {
	packs, err := filepath.Glob(filepath.Join(n.data, "packs", "*"))
	must(t, err)
	if !slices.ContainsFunc(packs, func(pack string) bool {
		data, err := os.ReadFile(pack)
		at := bytes.LastIndex(data, needle)
		if err == nil && at >= 0 {
			pwrite(t, openFile(t, pack, os.O_WRONLY), []byte{data[at] ^ 1}, int64(at))
		}
		return at >= 0
	}) {
		t.Fatalf("%s has no copy", n.name)
	}
}

func TestRottenCopies(t *testing.T) {
	t.Parallel()
	c := threeVoters(t)
	mended, lost := noise(1, 2*mib), noise(2, 2*mib)
	writeFile(t, c.nodes[0].path("mended"), mended)
	writeFile(t, c.nodes[0].path("lost"), lost)
	for _, n := range c.nodes {
		wantFile(t, n.path("mended"), mended)
		wantFile(t, n.path("lost"), lost)
	}
	for i, n := range c.nodes {
		n.stop()
		if rot(t, n, lost[mib:][:16]); i < 2 {
			rot(t, n, mended[mib:][:16])
		}
		n.start()
		c.settle()
	}
	n := c.nodes[0]
	wantFile(t, n.path("mended"), mended)
	_, err := os.ReadFile(n.path("lost"))
	wantErrno(t, err, syscall.EIO)
	writeFile(t, n.path("lost"), lost) // writing it again brings it back
	wantFile(t, c.nodes[1].path("lost"), lost)
}

func TestFullDisk(t *testing.T) {
	t.Parallel()
	if !inPrivateMounts(t) {
		return
	}
	c := newCluster(t)
	n := c.node()
	small := filepath.Join(c.dir, "small")
	mountTmpfs(t, small, 128*mib)
	n.data = filepath.Join(small, "data")
	n.start()

	var closed []string
	fill := func(dir string) (err error) {
		for i := 0; err == nil; i++ {
			name := fmt.Sprint(len(closed), "-", i)
			if err = os.WriteFile(filepath.Join(dir, name), noise(byte(i), 3*mib), 0o644); err == nil && dir == n.mount {
				closed = append(closed, name)
			}
		}
		return err
	}
	check := func() {
		for _, name := range closed {
			var i byte
			_, _ = fmt.Sscan(name[strings.Index(name, "-")+1:], &i)
			wantFile(t, n.path(name), noise(i, 3*mib))
		}
	}
	wantErrno(t, fill(n.mount), syscall.ENOSPC)
	if len(closed) < 10 {
		t.Errorf("only %d files fitted", len(closed))
	}
	check()

	// Another program takes what the node left free.
	other := filepath.Join(small, "other")
	must(t, os.Mkdir(other, 0o755))
	wantErrno(t, fill(other), syscall.ENOSPC)
	wantErrno(t, os.Mkdir(n.path("d"), 0o755), syscall.ENOSPC)
	n.kill()
	n.start()
	check()
	n.stop()
	n.start()

	must(t, unix.Mount("", small, "", unix.MS_REMOUNT, fmt.Sprint("size=", 256*mib)))
	eventually(t, "there is room again", func() bool { return os.WriteFile(n.path("new"), []byte("new"), 0o644) == nil })
	n.ctl("sync")
	check()
}
