package integration

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestSubdirectoryFromFstab(t *testing.T) {
	t.Parallel()
	needTool(t, "mount")
	if !inPrivateMounts(t) {
		return
	}
	n := newCluster(t).add()
	shell(t, n.mount, "mkdir -p team/plans; echo outside >secret; echo plan >team/plans/a; ln -s ../secret team/out")
	n.ctl("unmount", n.mount)
	if status := n.wait(); status != 0 {
		t.Fatalf("after an unmount the status is %d", status)
	}

	// mount(8) looks for the program in the system's directories, and the log must not be the system's.
	dir := t.TempDir()
	logger, table := filepath.Join(dir, "logger"), filepath.Join(dir, "fstab")
	must(t, os.WriteFile(logger, fmt.Appendf(nil, "#!/bin/sh\nexec cat >>'%s'\n", n.logFile), 0o755))
	must(t, unix.Mount(logger, "/usr/bin/logger", "", unix.MS_BIND, ""))
	t.Cleanup(func() { must(t, unix.Unmount("/usr/bin/logger", unix.MNT_DETACH)) })
	t.Cleanup(func() { _, _, _ = n.tryCtl("unmount", "--force") }) // it has gone, unless the test failed
	mount := func(options string) error {
		writeFile(t, table, fmt.Appendf(nil, "%s#%s %s fuse config=/dev/null,web=off,%s 0 0\n", filepath.Join(binDir, "fluidfs"), n.data, n.mount, options))
		if out, err := exec.Command("mount", "-n", "-T", table, n.mount).CombinedOutput(); err != nil {
			return errors.New(string(out))
		}
		return nil
	}
	wantText(t, fmt.Sprint(mount("subdir=/team/out")), "is not a directory of this file system")

	must(t, mount("subdir=/team"))
	must(t, os.Rename(n.path("plans", "a"), n.path("a")))
	n.ctl("sync")
	if got := n.placement("a").Path; got != "/team/a" {
		t.Errorf("fluidctl takes the file for %q", got)
	}
	_, err := os.Stat(n.path("out"))
	wantErrno(t, err, syscall.ENOENT)
	wantText(t, n.ctlRefuses("pin", n.path("out")), "not inside this node's mount")
	open, err := os.Open(n.path("a"))
	must(t, err)
	wantText(t, n.ctlRefuses("unmount"), "busy")
	must(t, open.Close())
	n.ctl("unmount")

	must(t, mount("ro"))
	wantFile(t, n.path("team", "a"), []byte("plan\n"))
	wantErrno(t, os.Remove(n.path("secret")), syscall.EROFS)
	n.ctl("unmount")
	if isMounted(t, n.mount) {
		t.Error("it is still mounted")
	}
}
