package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"
)

// scenario is a test of a directory, seen through the mount that changes it
// and through another, which on a lone node is the same.
type scenario func(t *testing.T, here, there string)

// runScenarios runs each on a lone node, and on a cluster, in a directory of its own.
func runScenarios(t *testing.T, scenarios map[string]scenario) {
	runOn(t, "alone", 1, scenarios)
	runOn(t, "in a cluster", 3, scenarios)
}

// runEventual runs each on a lone eventual mount.
func runEventual(t *testing.T, scenarios map[string]scenario) {
	runOn(t, "eventual", 1, scenarios, "--consistency", "eventual")
}

func runOn(t *testing.T, name string, size int, scenarios map[string]scenario, flags ...string) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		c := newCluster(t)
		for range size {
			c.add(flags...)
		}
		for i, name := range slices.Sorted(maps.Keys(scenarios)) {
			t.Run(name, func(t *testing.T) {
				dir := fmt.Sprint("t", i)
				here, there := c.nodes[i%size].path(dir), c.nodes[(i+1)%size].path(dir)
				must(t, os.Mkdir(here, 0o755))
				scenarios[name](t, here, there)
			})
		}
	})
}

func TestPosixSuite(t *testing.T) {
	scenarios := map[string]scenario{}
	for name, test := range posixtest.All {
		// That one wants two descriptors of a process to conflict, which POSIX locks do not.
		if name != "FcntlFlockLocksFile" {
			scenarios[name] = func(t *testing.T, here, _ string) { test(t, here) }
		}
	}
	runScenarios(t, scenarios)
	runEventual(t, scenarios)
}

func TestFeatures(t *testing.T) {
	runScenarios(t, map[string]scenario{
		"names are bytes":        namesAreBytes,
		"times":                  timesHaveNanoseconds,
		"special files":          specialFiles,
		"xattrs":                 xattrsAreShared,
		"sparse files":           sparseFiles,
		"rename flags":           renameFlags,
		"shared mappings":        sharedMappings,
		"running binaries":       runningBinaries,
		"files without a name":   filesWithoutAName,
		"stable offsets":         directoryOffsetsAreStable,
		"renaming while listing": renamingWhileListing,
		"copy_file_range":        copyFileRange,
		"statfs":                 statfsCountsInodes,
		"an open file follows":   anOpenFileFollowsOtherWriters,
		"racing creates":         racingCreates,
	})
}

func openFile(t testing.TB, path string, flags int) *os.File {
	t.Helper()
	f, err := os.OpenFile(path, flags, 0o644)
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func pwrite(t testing.TB, f *os.File, data []byte, at int64) {
	t.Helper()
	_, err := f.WriteAt(data, at)
	must(t, err)
}

func lstat(t testing.TB, path string) (st unix.Stat_t) {
	t.Helper()
	must(t, unix.Lstat(path, &st))
	return st
}

func names(t testing.TB, dir string) (names []string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

func wantErrno(t testing.TB, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got %v, want %v", err, want)
	}
}

func shell(t testing.TB, dir, script string) string {
	t.Helper()
	out, err := exec.Command("sh", "-ec", `cd "$0"; `+script, dir).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

func namesAreBytes(t *testing.T, here, there string) {
	want := []string{"e\u0301", "n\xfe", "n\xff", "two\nlines", strings.Repeat("x", 255), "\u00e9"}
	for _, name := range want {
		writeFile(t, here+"/"+name, []byte(name))
		wantFile(t, there+"/"+name, []byte(name))
	}
	if got := names(t, there); !slices.Equal(got, want) {
		t.Errorf("names: %q", got)
	}
	wantErrno(t, os.Mkdir(here+"/"+strings.Repeat("x", 256), 0o755), syscall.ENAMETOOLONG)
}

func timesHaveNanoseconds(t *testing.T, here, there string) {
	writeFile(t, here+"/f", nil)
	want := []unix.Timespec{{Sec: -1e9, Nsec: 1}, {Sec: 1 << 36, Nsec: 999_999_999}}
	must(t, unix.UtimesNano(here+"/f", want))
	if st := lstat(t, there+"/f"); st.Atim != want[0] || st.Mtim != want[1] {
		t.Errorf("times %v and %v, want %v", st.Atim, st.Mtim, want)
	}
}

func specialFiles(t *testing.T, here, there string) {
	must(t, unix.Mkfifo(here+"/fifo", 0o600))
	must(t, unix.Mknod(here+"/socket", unix.S_IFSOCK|0o600, 0))
	must(t, os.Symlink("\xff/nowhere", here+"/link"))
	must(t, os.Link(here+"/fifo", here+"/again"))
	fifo, socket := lstat(t, there+"/again"), lstat(t, there+"/socket")
	target, err := os.Readlink(there + "/link")
	must(t, err)
	if fifo.Mode != unix.S_IFIFO|0o600 || fifo.Nlink != 2 || fifo.Ino != lstat(t, here+"/fifo").Ino ||
		socket.Mode != unix.S_IFSOCK|0o600 || target != "\xff/nowhere" {
		t.Errorf("fifo %+v, socket %+v, target %q", fifo, socket, target)
	}
}

func xattrsAreShared(t *testing.T, here, there string) {
	buf := make([]byte, 100)
	must(t, unix.Setxattr(here, "user.a", []byte("1\x002"), unix.XATTR_CREATE))
	must(t, unix.Setxattr(here, "user.empty", nil, 0))
	wantErrno(t, unix.Setxattr(there, "user.a", nil, unix.XATTR_CREATE), syscall.EEXIST)
	if n, err := unix.Getxattr(there, "user.a", buf); err != nil || string(buf[:n]) != "1\x002" {
		t.Errorf("value %q, %v", buf, err)
	}
	_, err := unix.Getxattr(there, "user.a", buf[:1])
	wantErrno(t, err, syscall.ERANGE)
	must(t, unix.Removexattr(there, "user.a"))
	if n, err := unix.Listxattr(here, buf); err != nil || string(buf[:n]) != "user.empty\x00" {
		t.Errorf("list %q, %v", buf, err)
	}
}

func sparseFiles(t *testing.T, here, there string) {
	const far = 1 << 40
	f := openFile(t, here+"/f", os.O_RDWR|os.O_CREATE)
	pwrite(t, f, noise(1, 3*4096), far)
	must(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, far+4096, 4096))
	must(t, unix.Fallocate(int(f.Fd()), 0, far, 5*4096))
	must(t, f.Close())

	f = openFile(t, there+"/f", os.O_RDONLY)
	at := int64(0)
	for i, want := range []int64{far, far + 4096, far + 2*4096, far + 3*4096} {
		var err error
		if at, err = f.Seek(at, []int{unix.SEEK_DATA, unix.SEEK_HOLE}[i%2]); err != nil || at != want {
			t.Fatalf("seek %d came to %d, %v; want %d", i, at, err, want)
		}
	}
	_, err := f.Seek(at, unix.SEEK_DATA)
	wantErrno(t, err, syscall.ENXIO)
	if st := lstat(t, there+"/f"); st.Size != far+5*4096 || st.Blocks != 16 {
		t.Errorf("size %d in %d blocks", st.Size, st.Blocks)
	}
}

func renameFlags(t *testing.T, here, there string) {
	shell(t, here, "echo file >f; mkdir -p p/d; echo inside >p/d/g")
	rename := func(from, to string, flags uint) error {
		return unix.Renameat2(unix.AT_FDCWD, here+from, unix.AT_FDCWD, here+to, flags)
	}
	wantErrno(t, rename("/f", "/p/d/g", unix.RENAME_NOREPLACE), syscall.EEXIST)
	must(t, rename("/f", "/p/d", unix.RENAME_EXCHANGE))
	must(t, rename("/f", "/free", unix.RENAME_NOREPLACE))
	wantFile(t, there+"/p/d", []byte("file\n"))
	wantFile(t, there+"/free/g", []byte("inside\n"))
	if top, p := lstat(t, there).Nlink, lstat(t, there+"/p").Nlink; top != 4 || p != 2 {
		t.Errorf("the directories have %d and %d links", top, p)
	}
}

func sharedMappings(t *testing.T, here, there string) {
	want := make([]byte, mib)
	writeFile(t, here+"/f", want)
	f := openFile(t, here+"/f", os.O_RDWR)
	mapped, err := unix.Mmap(int(f.Fd()), 0, mib, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	must(t, f.Close())

	copy(mapped[5000:], "synced")
	copy(want[5000:], "synced")
	must(t, unix.Msync(mapped, unix.MS_SYNC))
	wantFile(t, there+"/f", want)

	copy(mapped[70_000:], "after the last close")
	copy(want[70_000:], "after the last close")
	must(t, unix.Munmap(mapped))
	eventually(t, "the unmapped pages are published", func() bool {
		got, err := os.ReadFile(there + "/f")
		return err == nil && bytes.Equal(got, want)
	})
}

func runningBinaries(t *testing.T, here, there string) {
	shell(t, here, `cp "$(command -v cat)" cat; echo ran >f`)
	if out := shell(t, there, "./cat f"); out != "ran\n" {
		t.Errorf("it printed %q", out)
	}
}

func filesWithoutAName(t *testing.T, here, there string) {
	shell(t, here, "echo removed >a; echo replaced >b; echo new >c")
	removed, replaced := openFile(t, here+"/a", os.O_RDWR), openFile(t, here+"/b", os.O_RDWR)
	shell(t, there, "rm a; mv c b")
	for f, want := range map[*os.File]string{removed: "Rem", replaced: "Rep"} {
		pwrite(t, f, []byte("R"), 0)
		must(t, errors.Join(f.Truncate(3), f.Chmod(0o600), f.Sync()))
		got, err := io.ReadAll(f)
		var st unix.Stat_t
		must(t, errors.Join(err, unix.Fstat(int(f.Fd()), &st)))
		if string(got) != want || st.Nlink != 0 || st.Mode&0o777 != 0o600 {
			t.Errorf("content %q, %d links, mode %o", got, st.Nlink, st.Mode)
		}
	}
	wantFile(t, there+"/b", []byte("new\n"))

	unnamed := openFile(t, here, os.O_RDWR|unix.O_TMPFILE)
	pwrite(t, unnamed, []byte("named at last"), 0)
	must(t, unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", unnamed.Fd()), unix.AT_FDCWD, here+"/d", unix.AT_SYMLINK_FOLLOW))
	wantFile(t, there+"/d", []byte("named at last"))
}

// readdir reads a few entries, and returns the offset that follows them.
func readdir(t *testing.T, dir *os.File) (names []string, next int64) {
	buf := make([]byte, 256)
	n, err := unix.Getdents(int(dir.Fd()), buf)
	must(t, err)
	_, _, names = unix.ParseDirent(buf[:n], -1, nil)
	next, err = dir.Seek(0, io.SeekCurrent)
	must(t, err)
	return names, next
}

func directoryOffsetsAreStable(t *testing.T, here, there string) {
	shell(t, here, "touch $(seq 10 49)")
	seen, offset := readdir(t, openFile(t, here, os.O_RDONLY))
	shell(t, here, "rm "+strings.Join(seen, " ")+"; touch new; mv new 30")

	dir := openFile(t, there, os.O_RDONLY)
	_, err := dir.Seek(offset, io.SeekStart)
	must(t, err)
	rest, err := dir.Readdirnames(-1)
	must(t, err)
	if all := slices.Sorted(slices.Values(append(seen, rest...))); len(all) != 40 || len(slices.Compact(all)) != 40 {
		t.Errorf("listed %q, then %q", seen, rest)
	}
}

func renamingWhileListing(t *testing.T, here, _ string) {
	shell(t, here, "touch $(seq 10 39)")
	dir, renamed := openFile(t, here, os.O_RDONLY), 0
	for page, _ := readdir(t, dir); len(page) > 0 && renamed <= 30; page, _ = readdir(t, dir) {
		for _, name := range page {
			must(t, os.Rename(filepath.Join(here, name), filepath.Join(here, name+"x")))
			renamed++
		}
	}
	if renamed != 30 {
		t.Errorf("%d of 30 names were listed", renamed)
	}
}

func copyFileRange(t *testing.T, here, there string) {
	data := noise(2, 3*mib)
	from, to := openFile(t, here+"/from", os.O_RDWR|os.O_CREATE), openFile(t, here+"/to", os.O_RDWR|os.O_CREATE)
	pwrite(t, from, data, 0) // partly in blobs, partly in memory
	for in, out := int64(7), int64(3); in < 3*mib; {
		n, err := unix.CopyFileRange(int(from.Fd()), &in, int(to.Fd()), &out, 5*mib, 0)
		if err != nil || n == 0 {
			t.Fatalf("copied %d bytes, %v", n, err)
		}
	}
	must(t, to.Close())
	wantFile(t, there+"/to", append(make([]byte, 3), data[7:]...))
}

func statfsCountsInodes(t *testing.T, here, _ string) {
	var st unix.Statfs_t
	must(t, openFile(t, here, os.O_RDONLY).Sync())
	must(t, unix.Statfs(here, &st))
	if st.Namelen != 255 || st.Bavail == 0 || st.Bavail > st.Blocks || st.Files-st.Ffree < 2 {
		t.Errorf("%+v", st)
	}
}

func anOpenFileFollowsOtherWriters(t *testing.T, here, there string) {
	writeFile(t, here+"/f", []byte("old"))
	f, buf := openFile(t, there+"/f", os.O_RDONLY), make([]byte, 3)
	reads := func(want string) bool {
		_, err := f.ReadAt(buf, 0)
		return err == nil && string(buf) == want
	}
	if !reads("old") {
		t.Fatalf("read %q", buf)
	}
	writer := openFile(t, here+"/f", os.O_WRONLY)
	pwrite(t, writer, []byte("new"), 0)
	must(t, writer.Close())
	eventually(t, "the reader's cached page is dropped", func() bool { return reads("new") })
}

func racingCreates(t *testing.T, here, there string) {
	for i := range 20 {
		errs := make(chan error)
		for _, dir := range []string{here, there} {
			go func() { errs <- appendTo(fmt.Sprint(dir, "/", i), "x") }()
		}
		must(t, errors.Join(<-errs, <-errs))
		wantFile(t, fmt.Sprint(here, "/", i), []byte("xx"))
	}
}

func appendTo(path, text string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	_, err = f.WriteString(text)
	return errors.Join(err, f.Close())
}

func TestCopiesStoreOnlyRecipes(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	core, edge, data := c.add(), c.addEdge("--consistency", "strong"), noise(3, 24*mib)
	writeFile(t, core.path("from"), data)
	from, to := openFile(t, edge.path("from"), os.O_RDONLY), openFile(t, edge.path("to"), os.O_WRONLY|os.O_CREATE)
	if n, err := unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, len(data), 0); n != len(data) {
		t.Fatalf("copied %d bytes, %v", n, err)
	}
	must(t, to.Close())
	wantFile(t, core.path("to"), data)
	if local := edge.placement("to").LocalBytes; local != 0 {
		t.Errorf("the node that made the copy fetched %d bytes of it", local)
	}
}

func TestInodeNumbersAndTimesSurviveARestart(t *testing.T) {
	t.Parallel()
	n := newCluster(t).add()
	writeFile(t, n.path("f"), []byte("content"))
	must(t, os.Chtimes(n.path("f"), time.Unix(1, 2), time.Unix(3, 4)))
	before := lstat(t, n.path("f"))
	n.kill()
	n.start()
	writeFile(t, n.path("g"), nil)
	after := lstat(t, n.path("f"))
	if after.Dev = before.Dev; after != before || lstat(t, n.path("g")).Ino == before.Ino {
		t.Errorf("%+v became %+v", before, after)
	}
}

func TestOtherUsers(t *testing.T) {
	t.Parallel()
	needRoot(t)
	n := newCluster(t).add("--allow-other")
	asNobody := func(script string) error {
		cmd := exec.Command("sh", "-ec", `cd "$0"; `+script, n.mount)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: nobody}
		return cmd.Run()
	}
	shell(t, n.mount, `echo secret >secret; chmod 600 secret; mkdir -m 1777 tmp; touch tmp/roots
		mkdir -m 2777 group; chgrp 7 group; mknod null c 1 3; touch setid; chmod 6755 setid
		for f in written appended truncated rewritten allocated; do echo x >$f; chmod 6777 $f; done`)
	for _, script := range []string{"cat secret", "touch new", "rm -f tmp/roots", "chown 65534 secret", "chown : setid"} {
		if asNobody(script) == nil {
			t.Errorf("nobody may %s", script)
		}
	}
	must(t, asNobody(`mkdir group/d; printf y 1<>written; echo y >>appended; truncate -s 1 truncated
		true >rewritten; fallocate -l 100 allocated`))
	if st := lstat(t, n.path("group/d")); st.Uid != nobody.Uid || st.Gid != 7 || st.Mode&unix.S_ISGID == 0 {
		t.Errorf("the new directory is %d:%d, mode %o", st.Uid, st.Gid, st.Mode)
	}
	for _, name := range []string{"written", "appended", "truncated", "rewritten", "allocated"} {
		if mode := lstat(t, n.path(name)).Mode; mode != unix.S_IFREG|0o777 {
			t.Errorf("a set-id file that was %s has mode %o", name, mode)
		}
	}
	if st := lstat(t, n.path("null")); st.Rdev != unix.Mkdev(1, 3) {
		t.Errorf("device %x", st.Rdev)
	}
}
