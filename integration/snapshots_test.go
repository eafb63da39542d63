package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/internal/control"
)

// likeness describes all of a tree that a copy should keep, and notes its inode numbers.
func likeness(t *testing.T, top string, inodes map[uint64]string) string {
	t.Helper()
	var text strings.Builder
	must(t, filepath.Walk(top, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		stat := info.Sys().(*syscall.Stat_t)
		if other, seen := inodes[stat.Ino]; seen && other != top {
			t.Errorf("%s has the number of a file in %s", path, other)
		}
		inodes[stat.Ino] = top
		target, _ := os.Readlink(path)
		content, _ := os.ReadFile(path)
		tag := make([]byte, 8)
		_, _ = unix.Lgetxattr(path, "user.tag", tag)
		fmt.Fprintf(&text, "%q %v %d %d %v %q %q %q\n", path[len(top):], info.Mode(), stat.Nlink, stat.Uid, info.ModTime(), target, content, tag)
		return nil
	}))
	return text.String()
}

func TestThePastThroughAMount(t *testing.T) {
	t.Parallel()
	needTool(t, "cp")
	n := newCluster(t).add()
	must(t, os.MkdirAll(n.path("p", "sub"), 0o750))
	writeFile(t, n.path("p", "f\xff"), []byte("first"))
	writeFile(t, n.path("p", "sub", "tool"), []byte("tool"))
	must(t, errors.Join(
		os.Link(n.path("p", "sub", "tool"), n.path("p", "link")), os.Symlink("sub/tool", n.path("p", "symlink")),
		os.Chmod(n.path("p", "link"), 0o755|fs.ModeSetuid), unix.Setxattr(n.path("p", "link"), "user.tag", []byte("x"), 0),
		unix.Setxattr(n.path("p", "sub"), "user.tag", []byte("y"), 0), os.Chtimes(n.path("p", "link"), time.Time{}, time.Unix(1e9, 0)),
	))
	inodes := map[uint64]string{}
	want := likeness(t, n.path("p"), inodes)
	wantLike := func(names ...string) {
		t.Helper()
		if got := likeness(t, n.path(names...), inodes); got != want {
			t.Errorf("%s has\n%swant\n%s", n.path(names...), got, want)
		}
	}

	if _, err := os.Stat(n.path(".snapshots")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("with no snapshots: %v", err)
	}
	wantText(t, n.ctl("snapshot", "create", n.path(), "one"), n.path(".snapshots", "one"))
	two := ctlJSON[control.Snapshot](n, "snapshot", "create", n.path("p"))
	wantText(t, n.ctl("snapshot", "list"), "one", two.Name)
	must(t, os.RemoveAll(n.path("p")))
	if top, err := os.ReadDir(n.path()); len(top) > 0 || err != nil {
		t.Errorf("the top lists %v, %v", top, err)
	}
	wantLike(".snapshots", "one", "p")
	wantLike(".snapshots", two.Name, "p")
	must(t, exec.CommandContext(t.Context(), "cp", "-a", n.path(".snapshots", "one", "p"), n.path("copy")).Run())
	wantLike("copy")

	frozen := n.path(".snapshots", "one", "p", "link")
	for i, err := range []error{
		os.WriteFile(frozen, nil, 0), os.Truncate(frozen, 0), os.Chmod(frozen, 0), os.Remove(frozen), os.Rename(frozen, frozen+"2"),
		os.Mkdir(frozen+"2", 0o755), os.Link(n.path("copy", "f\xff"), frozen+"2"), unix.Setxattr(frozen, "user.tag", nil, 0),
	} {
		if !errors.Is(err, syscall.EROFS) {
			t.Errorf("change %d: %v", i, err)
		}
	}
	var mounted unix.Statfs_t
	if must(t, unix.Statfs(frozen, &mounted)); mounted.Flags&unix.ST_NOSUID == 0 {
		t.Error("an old program would run with its owner's rights")
	}
	n.ctl("snapshot", "remove", n.path(), "one")
	if _, err := os.Stat(frozen); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("in a snapshot that is gone: %v", err)
	}

	_, _ = os.Stat(n.path("p")) // the kernel keeps that it is absent
	wantText(t, n.ctl("history", n.path("p")), "deleted", "sub/", "symlink")
	wantText(t, n.ctl("restore", n.path("p")), "Restored 4 files", "2 directories")
	wantLike("p")

	file := n.path("p", "f\xff")
	var first control.Revision
	must(t, json.Unmarshal([]byte(n.ctl("history", file, "--json", "-n", "1")), &first))
	writeFile(t, file, []byte("second"))
	wantFile(t, file, []byte("second"))
	n.ctl("restore", file, "--version", first.Version)
	wantFile(t, file, []byte("first"))
	wantText(t, n.ctlRefuses("restore", file, "--at", "yesterday"), "not a time")
}
