package integration

import (
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

// A user who is not root does what the demo suggests, and then kills it.
func TestTheDemoRunsWithoutRootAndLeavesNothing(t *testing.T) {
	t.Parallel()
	if !inPrivateMounts(t) {
		return
	}
	replaceDevices(t, "fuse", "null")
	n := newCluster(t).node().unprivileged()
	home := filepath.Dir(n.data)
	n.env = []string{"TMPDIR=" + home}
	log, err := os.Create(n.logFile)
	must(t, err)
	defer log.Close()
	cmd := n.command(t.Context(), "fluidfs", nil)
	cmd.Args, cmd.Stdout, cmd.Stderr = []string{"fluidfs", "demo"}, log, log
	keyboard, err := cmd.StdinPipe()
	must(t, err)
	n.daemon, err = startProcess(cmd)
	must(t, err)
	answers := func(command, answer string) {
		t.Helper()
		before := len(n.log())
		_, err := io.WriteString(keyboard, command+"\n")
		must(t, err)
		eventually(t, "the demo says "+answer, func() bool {
			if n.daemon.hasExited() {
				t.Fatalf("the demo has ended:\n%s", n.log())
			}
			return strings.Contains(n.log()[before:], answer)
		})
	}
	answers("cut laptop", "seconds to notice")
	wantText(t, n.log(), "The console: http://127.0.0.1:")
	dir := regexp.MustCompile(`cd (\S+)`).FindStringSubmatch(n.log())[1]
	shell := func(script string) string {
		sh := n.command(t.Context(), "", nil)
		sh.Path, sh.Args, sh.Dir = "/bin/sh", []string{"sh", "-c", script}, dir
		out, _ := sh.CombinedOutput() // the callers judge it
		return string(out)
	}
	wantText(t, shell("echo plane > laptop/note; echo office > london/note; cat tokyo/note laptop/note"), "office\nplane\n")
	answers("mend", "240ms")
	eventually(t, "both notes are everywhere", func() bool {
		both := shell("cat virginia/note*")
		return strings.Contains(both, "office") && strings.Contains(both, "plane")
	})
	n.data = filepath.Join(dir, "data", "london")
	eventually(t, "the doctor finds every peer", func() bool {
		report, _, err := n.tryCtl("doctor")
		return err == nil && strings.Count(report, "answers at 127.0.0.") == 3
	})

	n.signal(syscall.SIGKILL)
	n.wait()
	eventually(t, "the demo's directory is gone", func() bool {
		left, err := os.ReadDir(home)
		return err == nil && len(left) == 0
	})
	if isMounted(t, filepath.Join(dir, "london")) {
		t.Error("a mount is left")
	}
}
