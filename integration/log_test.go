package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

// events sums up the lines of fluidctl log --json.
func events(t *testing.T, output string) (list []string) {
	t.Helper()
	for line := range strings.Lines(output) {
		var e control.Event
		must(t, json.Unmarshal([]byte(line), &e))
		list = append(list, strings.Join(strings.Fields(fmt.Sprint(e.Node, " ", e.Action, " ", e.From, " ", e.Path, " ", e.Reason)), " "))
	}
	return list
}

func TestTheLogIsTheSameEverywhere(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	first, second := c.add("--site", "a"), c.addEdge("--consistency", "strong")
	must(t, os.Mkdir(first.path("d"), 0o755))
	followed := first.logFile + ".followed"
	cmd := second.command(t.Context(), "fluidctl", []string{"log", "--follow", "--json", "-n", "1000"})
	cmd.Stdout = openFile(t, followed, os.O_WRONLY|os.O_CREATE)
	follower, err := startProcess(cmd)
	must(t, err)

	first.ctl("sync")
	first.ctl("container", "create", first.path("p"))
	const odd = "a\x1b[2J\xff"
	writeFile(t, second.path("p", odd), []byte("text"))
	must(t, os.Rename(first.path("p", odd), first.path("d", "b")))
	must(t, os.Remove(second.path("d", "b")))
	second.ctl("sync")
	want := []string{
		"n1 create /d", "epoch container 2 was created, spread over the sites", "n1 create /p",
		"n2 create /p/" + odd, "n2 write /p/" + odd, "n1 rename /p/" + odd + " /d/b", "n2 remove /d/b",
	}
	for count := range len(want) + 1 {
		if got := events(t, first.ctl("log", "--json", "-n", fmt.Sprint(count))); !slices.Equal(got, want[len(want)-count:]) {
			t.Errorf("the last %d events are %q, want those of %q", count, got, want)
		}
	}
	if got := events(t, second.ctl("log", "--json", "-n", "2", second.path("p"))); !slices.Equal(got, want[4:6]) {
		t.Errorf("the last events in the container are %q, want %q", got, want[4:6])
	}
	if text := first.ctl("log"); strings.Contains(text, "\x1b") || !strings.Contains(text, `a\x1b[2J\xff" -> `+first.path("d", "b")) {
		t.Errorf("the log is %q", text)
	}

	// More than a page, while the follower reads nothing.
	must(t, follower.cmd.Process.Signal(syscall.SIGSTOP))
	for i := range 300 {
		must(t, errors.Join(os.Mkdir(first.path("p", fmt.Sprint(i)), 0o755), os.Mkdir(first.path("d", fmt.Sprint(i)), 0o755)))
	}
	must(t, follower.cmd.Process.Signal(syscall.SIGCONT))
	must(t, os.Mkdir(first.path("end"), 0o755))
	var seen []byte
	eventually(t, "the follower has seen the end", func() bool {
		seen, err = os.ReadFile(followed)
		return err == nil && strings.HasSuffix(string(seen), `"/end"}`+"\n")
	})
	if all := first.ctl("log", "--json"); all != string(seen) || len(events(t, all)) < 600+len(want) {
		t.Errorf("one node's log has %d events, and differs from the %d that were followed on another", len(events(t, all)), len(events(t, string(seen))))
	}

	first.stop()
	eventually(t, "the core node is seen to be down", func() bool { return !second.status().Nodes[0].Up })
	last, warning, err := second.tryCtl("log", "-n", "1")
	must(t, err)
	wantText(t, last+warning, second.path("end"), "provisional")
	must(t, follower.cmd.Process.Signal(os.Interrupt))
	eventually(t, "the follower exits", follower.hasExited)
	if state := follower.cmd.ProcessState; !state.Success() {
		t.Errorf("an interrupted follower gives %v", state)
	}
}
