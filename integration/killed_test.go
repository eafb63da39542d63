package integration

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// waitsIn reports whether some thread of a process is waiting in a function of the kernel.
func waitsIn(pid int, function string) bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/wchan", pid))
	return slices.ContainsFunc(threads, func(file string) bool {
		where, _ := os.ReadFile(file) // it may have ended
		return strings.HasPrefix(string(where), function)
	})
}

// A lookup that waits for a dead node's lease holds its directory's lock in the
// kernel, and the thread that answers a recall there waits for that lock.
func TestADaemonKilledDuringARecallExits(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	writer, victim, dead := c.add(), c.addEdge("--consistency", "strong"), c.addEdge("--consistency", "strong")
	lease(t, dead, "d")
	lease(t, dead, "d/sub")
	wantFile(t, victim.path("d", "first"), []byte("first"))
	for range 2 { // the second is under a lease on that directory alone
		writeFile(t, dead.path("d", "sub", "first"), []byte("again"))
		dead.ctl("sync")
	}
	dead.kill()

	stat := exec.Command("stat", victim.path("d", "sub"))
	stat.SysProcAttr = &syscall.SysProcAttr{}
	looker, err := startProcess(stat)
	must(t, err)
	eventually(t, "the lookup waits", func() bool { return looker.hasExited() || waitsIn(stat.Process.Pid, "request_wait_answer") })
	wantFile(t, victim.path("d", "first"), []byte("first"))
	written := make(chan error, 1)
	go func() { written <- os.Mkdir(writer.path("d", "new"), 0o755) }()
	eventually(t, "the recall waits", func() bool { return looker.hasExited() || waitsIn(victim.daemon.cmd.Process.Pid, "fuse_reverse_inval") })

	victim.kill()
	eventually(t, "the lookup ends", looker.hasExited)
	if _, err := os.Stat(victim.path("absent")); !errors.Is(err, syscall.ENOTCONN) {
		t.Errorf("the dead mount answers %v", err)
	}
	must(t, <-written)
	victim.start()
	wantFile(t, victim.path("d", "first"), []byte("first"))
}
