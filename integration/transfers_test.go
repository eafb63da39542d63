package integration

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// withContainers returns three voters that share the containers x and y.
func withContainers(t *testing.T) *cluster {
	t.Helper()
	c := threeVoters(t)
	for _, name := range []string{"x", "y"} {
		c.nodes[0].ctl("container", "create", c.nodes[0].path(name))
	}
	return c
}

func TestKernelsFollowAFileBetweenContainers(t *testing.T) {
	t.Parallel()
	c := withContainers(t)
	a, b := c.nodes[0], c.nodes[1]
	writeFile(t, a.path("x", "f"), []byte("0"))
	ino, want := lstat(t, a.path("x", "f")).Ino, "0"
	log := openFile(t, b.path("x", "f"), os.O_WRONLY|os.O_APPEND)
	for i, from, to := 0, "x", "y"; i < 6; i, from, to = i+1, to, from {
		mover, other := c.nodes[i%3], c.nodes[(i+1)%3]
		wantAbsent(t, other.path(to, "f"))
		_, err := fmt.Fprint(log, i)
		must(t, errors.Join(err, os.Rename(mover.path(from, "f"), mover.path(to, "f")), log.Sync()))
		want += fmt.Sprint(i)
		wantAbsent(t, other.path(from, "f"))
		must(t, os.Chmod(other.path(to, "f"), os.FileMode(0o600+i)))
		if st := lstat(t, mover.path(to, "f")); st.Ino != ino || st.Mode&0o777 != uint32(0o600+i) {
			t.Fatalf("after move %d the inode is %d, was %d, with mode %o", i, st.Ino, ino, st.Mode)
		}
		wantFile(t, mover.path(to, "f"), []byte(want))
	}
	must(t, log.Close())

	from, to := openFile(t, b.path("x", "f"), os.O_RDONLY), openFile(t, b.path("y", "copy"), os.O_WRONLY|os.O_CREATE)
	_, err := unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, len(want), 0)
	must(t, errors.Join(err, from.Close(), to.Close()))
	wantFile(t, a.path("y", "copy"), []byte(want))

	must(t, os.Mkdir(a.path("x", "d"), 0o755))
	wantErrno(t, unix.Rename(a.path("x", "d"), a.path("y", "d")), syscall.EXDEV)
	wantErrno(t, unix.Link(a.path("x", "f"), a.path("y", "link")), syscall.EXDEV)
	wantErrno(t, unix.Rmdir(a.path("y")), syscall.EBUSY)
}

func TestAFileOutlivesTheNodeThatWasMovingIt(t *testing.T) {
	t.Parallel()
	c := withContainers(t)
	mover, other := c.nodes[2], c.nodes[0]
	content := noise(1, mib)
	writeFile(t, mover.path("x", "f"), content)
	moving, stopped := make(chan struct{}), make(chan error)
	go func() {
		var err error
		for i, from, to := 0, "x", "y"; err == nil; i, from, to = i+1, to, from {
			if i == 20 {
				close(moving)
			}
			err = unix.Rename(mover.path(from, "f"), mover.path(to, "f"))
		}
		stopped <- err
	}()
	select {
	case <-moving:
	case err := <-stopped:
		t.Fatal(err)
	}
	mover.kill()
	t.Log("the renames ended with:", <-stopped)

	// Listing a container waits for its doubts, and for the dead node's lease.
	inX, inY := names(t, other.path("x")), names(t, other.path("y"))
	if len(inX)+len(inY) != 1 {
		t.Fatalf("the containers have %q and %q", inX, inY)
	}
	wantFile(t, other.path([]string{"x", "y"}[len(inY)], "f"), content)
}
