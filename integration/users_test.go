package integration

import (
	"os"
	"os/exec"
	"syscall"
	"testing"
)

// shellAs runs a script as a user, in a directory.
func shellAs(user *syscall.Credential, dir, script string) (string, error) {
	cmd := exec.Command("sh", "-ec", `cd "$0"; `+script, dir)
	cmd.Dir, cmd.Env = "/", append(os.Environ(), "LC_ALL=C")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: user}
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestAUserWhoIsNotRoot(t *testing.T) {
	if !inPrivateMounts(t) {
		return
	}
	n := newCluster(t).node().unprivileged()
	replaceDevices(t, "null", "fuse")
	shell := func(script, want string) {
		t.Helper()
		if out, err := shellAs(nobody, n.mount, script); err != nil || out != want {
			t.Fatalf("%s: got %q (error %v), want %q", script, out, err, want)
		}
	}
	n.start()
	shell("mkdir d; echo hello > d/f; stat -c %u . d/f", "65534\n65534\n")
	n.ctl("pin", n.path("d"))
	n.kill()
	n.start()
	shell("cat d/f", "hello\n")
	n.stop()

	// Root would leave files in the data directory that its owner cannot read.
	n.user = nil
	wantText(t, n.refuses(), "belongs to user 65534")
}

func TestOtherUsersNeedAllowOther(t *testing.T) {
	t.Parallel()
	needRoot(t)
	n := newCluster(t).add()
	writeFile(t, n.path("public"), []byte("for all"))
	must(t, os.WriteFile(n.path("private"), nil, 0o600))
	if out, err := shellAs(nobody, "/", "cat "+n.path("public")); err == nil {
		t.Errorf("without --allow-other, another user reads %q", out)
	}

	n.stop()
	n.start("--allow-other")
	out, _ := shellAs(nobody, n.mount, "cat public private")
	wantText(t, out, "for all", "private: Permission denied")

	n.user = nobody
	wantText(t, n.ctlRefuses("invite"), "another user's")
}
