package integration

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestKillThenTheSameCommand(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	n := c.node()
	// The way to the mount point is a link, which then leads into a dead mount.
	target := filepath.Join(c.dir, "with space")
	must(t, os.Mkdir(target, 0o755))
	must(t, os.Symlink(target, n.mount))
	n.start()

	const rounds = 3
	for i := range rounds {
		writeFile(t, n.path(fmt.Sprint("closed", i)), noise(byte(i), i*mib+1))
		n.kill()
		if _, err := os.Create(n.path("dead")); !errors.Is(err, syscall.ENOTCONN) {
			t.Fatalf("the mount should be dead, but gives %v", err)
		}
		wantText(t, n.ctlRefuses("status"), "no node is running")
		n.start()
	}
	for i := range rounds {
		wantFile(t, n.path(fmt.Sprint("closed", i)), noise(byte(i), i*mib+1))
	}
	n.stop()
	if isMounted(t, target) {
		t.Error("a mount is left behind")
	}
}

func TestEveryWayToStopExitsCleanly(t *testing.T) {
	t.Parallel()
	n := newCluster(t).add("--sync-close")
	for way, stop := range map[string]func(){
		"SIGTERM": func() { n.signal(syscall.SIGTERM) },
		"SIGINT":  func() { n.signal(syscall.SIGINT) },
		"unmount": func() { must(t, exec.Command("fusermount3", "-uz", n.mount).Run()) },
	} {
		writeFile(t, n.path(way), []byte(way))
		stop()
		if status := n.wait(); status != 0 || isMounted(t, n.mount) {
			t.Fatalf("after %s the status is %d; still mounted: %v", way, status, isMounted(t, n.mount))
		}
		wantAbsent(t, filepath.Join(n.data, "control.sock"))
		n.start()
		wantFile(t, n.path(way), []byte(way))
	}
	if log := n.log(); strings.Contains(log, "level=WARN") || strings.Contains(log, "level=ERROR") {
		t.Error("the log has complaints")
	}
}

func TestStoppingWithAFileOpen(t *testing.T) {
	t.Parallel()
	n := newCluster(t).add()
	writeFile(t, n.path("log"), []byte("closed,"))
	f, err := os.OpenFile(n.path("log"), os.O_WRONLY|os.O_APPEND, 0)
	must(t, err)
	defer f.Close()
	_, err = f.WriteString("open")
	must(t, err)
	n.stop()
	n.start()
	wantFile(t, n.path("log"), []byte("closed,open"))
}

func TestStoppingHalfWayThroughAJoin(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	first := c.add()
	n := c.node("--join", first.invite())
	first.signal(syscall.SIGSTOP)
	n.launch()
	eventually(t, "the joiner has its key", func() bool {
		_, err := os.Stat(filepath.Join(n.data, "identity.json"))
		return err == nil
	})
	wantText(t, n.ctlRefuses("status"), "still starting")
	n.stop()

	first.signal(syscall.SIGCONT)
	n.start()
	c.settle()
}

func TestARestartNeedsNoFlags(t *testing.T) {
	t.Parallel()
	n := newCluster(t).add("--site", "london")
	before := n.status().Nodes[0]
	if host, _, _ := net.SplitHostPort(before.Address); host != "127.0.0.1" {
		t.Errorf("without --listen the address is %s, want one on loopback", before.Address)
	}
	n.stop()
	n.flags = nil
	wantText(t, n.refuses("--name", "other"), `node "n1" at site "london"`)
	wantText(t, n.refuses("--site", "tokyo"), "cannot change")
	n.start()
	if after := n.status().Nodes[0]; after.Name != "n1" || after.Site != "london" || after.Address != before.Address {
		t.Errorf("the node was %+v and is now %+v", before, after)
	}
}

func TestAMemberStartsWithoutAQuorum(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	a, b := c.add(), c.add()
	must(t, os.Mkdir(a.path("d"), 0o755))
	writeFile(t, a.path("d", "f"), []byte("before"))
	a.ctl("sync")
	a.kill()
	b.kill()

	a.start("--timeout", "1s")
	status := a.status()
	if status.Settled || status.Nodes[1].Up {
		t.Errorf("alone, the status is %+v", status)
	}
	wantText(t, strings.Join(status.Warnings, "\n"), "no quorum")
	must(t, syscall.Statfs(a.mount, new(syscall.Statfs_t)))
	if err := os.Mkdir(a.path("e"), 0o755); !errors.Is(err, syscall.ETIMEDOUT) {
		t.Errorf("mkdir gives %v, want ETIMEDOUT", err)
	}
	if p := a.placement("d"); p.Files != 1 {
		t.Errorf("alone, the placement is %+v", p)
	}
	wantText(t, a.ctlRefuses("invite"), "majority", "fluidctl status")
	a.stop()

	a.start()
	b.start()
	c.settle()
	wantFile(t, a.path("d", "f"), []byte("before"))
}

func TestTheDataDirectoryIsItsOwnersAlone(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.add()
	joiner := c.node()
	// It exists already, is open to all, and is too long for a socket's address.
	joiner.data = filepath.Join(c.dir, strings.Repeat("long", 50))
	must(t, os.Mkdir(joiner.data, 0o755))
	joiner.start("--join", c.nodes[0].invite())
	writeFile(t, joiner.path("f"), noise(1, mib))
	c.settle()

	for _, n := range c.nodes {
		modes := map[string]fs.FileMode{}
		must(t, filepath.Walk(n.data, func(path string, info fs.FileInfo, err error) error {
			if err != nil {
				return nil // a running node removes files
			}
			if modes[info.Name()] = info.Mode(); info.Mode().Perm()&0o077 != 0 {
				t.Errorf("%q has the mode %v", path, info.Mode())
			}
			return nil
		}))
		if modes["identity.json"] != 0o600 || modes["control.sock"] != fs.ModeSocket|0o600 {
			t.Errorf("the keys have the mode %v, and the socket %v", modes["identity.json"], modes["control.sock"])
		}
	}
}
