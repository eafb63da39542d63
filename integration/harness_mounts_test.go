package integration

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// privateVariable tells a test that it runs in a mount namespace of its own.
const privateVariable = "INTEGRATION_PRIVATE_MOUNTS"

// nobody is a user who is not root.
var nobody = &syscall.Credential{Uid: 65534, Gid: 65534}

type mount struct{ dir, kind string }

// mounts lists the mount table, and touches no mount.
func mounts(t testing.TB) []mount {
	t.Helper()
	table, err := os.ReadFile("/proc/self/mounts")
	must(t, err)
	var list []mount
	for line := range strings.Lines(string(table)) {
		fields := strings.Split(line, " ")
		dir, err := strconv.Unquote(`"` + fields[1] + `"`) // it has octal escapes
		if err != nil {
			dir = fields[1]
		}
		list = append(list, mount{dir, fields[2]})
	}
	return list
}

func isMounted(t testing.TB, dir string) bool {
	t.Helper()
	return slices.ContainsFunc(mounts(t), func(m mount) bool { return m.dir == dir })
}

// detach unmounts, whether the mount is busy, dead or neither.
func (m mount) detach() error {
	if os.Geteuid() == 0 {
		return unix.Unmount(m.dir, unix.MNT_DETACH)
	}
	if out, err := exec.Command("fusermount3", "-uz", m.dir).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	return nil
}

// inPrivateMounts gives a test a mount namespace of its own, where it can mount
// what it likes over anything and the machine is none the wiser. It runs the
// test again in a child process, and reports whether this is that child:
//
//	if !inPrivateMounts(t) {
//		return
//	}
func inPrivateMounts(t *testing.T) bool {
	t.Helper()
	return inNamespaces(t, syscall.CLONE_NEWNS, 3*patience)
}

// inNamespaces is inPrivateMounts for any namespaces that include one for
// mounts. The child gets some time, and some flags.
func inNamespaces(t *testing.T, kinds uintptr, timeout time.Duration, flags ...string) bool {
	t.Helper()
	if os.Getenv(privateVariable) != "" {
		// These copies would keep other daemons from seeing their mounts end.
		for _, m := range mounts(t) {
			if m.kind == "fuse.fluidfs" {
				_ = m.detach() // it goes by itself if its directory is removed
			}
		}
		return true
	}
	needRoot(t)
	needFUSE(t)
	must(t, build())
	self, err := os.Executable()
	must(t, err)
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	cmd := exec.Command(self, append(flags, "-test.v", "-test.run", pattern, "-test.timeout", timeout.String())...)
	cmd.Env = append(os.Environ(), privateVariable+"=1", binDirVariable+"="+binDir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: kinds}
	var out strings.Builder
	cmd.Stdout = io.MultiWriter(&out, t.Output())
	cmd.Stderr = cmd.Stdout
	child, err := startProcess(cmd)
	if errors.Is(err, syscall.EPERM) {
		lacking(t, "the right to make namespaces")
	}
	must(t, err)
	switch <-child.exited; {
	case !cmd.ProcessState.Success():
		t.Fatalf("in its own namespaces: %v", cmd.ProcessState)
	case !strings.Contains(out.String(), "--- PASS: "+t.Name()):
		lacking(t, "more than it found in its own namespaces")
	}
	return false
}

// mountTmpfs mounts an empty file system of some size, in private mounts.
func mountTmpfs(t testing.TB, dir string, sizeBytes int) {
	t.Helper()
	must(t, os.MkdirAll(dir, 0o755))
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprintf("size=%d,mode=755", sizeBytes)))
}

// replaceDevices swaps /dev, in private mounts, for one that has only the named
// character devices, which anyone may use.
func replaceDevices(t testing.TB, names ...string) {
	t.Helper()
	stats := make([]unix.Stat_t, len(names))
	for i, name := range names {
		must(t, unix.Stat(filepath.Join("/dev", name), &stats[i]))
	}
	mountTmpfs(t, "/dev", mib)
	for i, name := range names {
		path := filepath.Join("/dev", name)
		must(t, unix.Mknod(path, unix.S_IFCHR, int(stats[i].Rdev)))
		must(t, os.Chmod(path, 0o666))
	}
}

// unprivileged makes a node run as nobody, in a home directory of its own.
// Where /dev/fuse is root's alone, it needs replaceDevices to mount.
func (n *node) unprivileged() *node {
	n.t.Helper()
	home := n.mount + ".home"
	must(n.t, os.Mkdir(home, 0o755))
	must(n.t, os.Chown(home, int(nobody.Uid), int(nobody.Gid)))
	n.user, n.mount, n.data = nobody, filepath.Join(home, "fluid"), filepath.Join(home, "data")
	return n
}
