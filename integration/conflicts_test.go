package integration

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

// It keeps a file open on a stopped node. A child process would hang as it closed
// its copy of that, so none is started meanwhile, and no other test runs beside it.
func TestConflictsAreListedAndResolved(t *testing.T) {
	c := threeVoters(t)
	holder, other := c.nodes[2], c.nodes[0]
	keep := map[string]string{"plan.txt": "original", "notes\xff": "copy", "list": "both"}
	lease(t, holder, "d")
	for name := range keep {
		writeFile(t, holder.path("d", name), []byte("old"))
	}
	holder.ctl("sync")
	if got := holder.ctl("conflicts", "--json"); got != "[]\n" {
		t.Errorf("with no conflicts it prints %q", got)
	}
	open, err := os.OpenFile(holder.path("d", "plan.txt"), os.O_WRONLY, 0)
	must(t, err)
	defer open.Close()

	// Content cannot commit before another node has stored it.
	signalAll(c.others(holder), syscall.SIGSTOP)
	for name := range keep {
		writeFile(t, holder.path("d", name), []byte("late, at first"))
		writeFile(t, holder.path("d", name), []byte("late"))
	}
	holder.signal(syscall.SIGSTOP)
	signalAll(c.others(holder), syscall.SIGCONT)
	for name := range keep {
		writeFile(t, other.path("d", name), []byte("first"))
	}
	dir, err := os.Open(other.path("d"))
	must(t, err)
	must(t, errors.Join(dir.Sync(), dir.Close()))
	holder.signal(syscall.SIGCONT)

	wantErrno(t, open.Sync(), syscall.EIO)
	wantText(t, holder.ctlRefuses("sync"), "conflict copy")
	wantText(t, holder.log(), "conflicts with another node's")
	wantText(t, other.ctl("conflicts"), other.path("d", "plan.txt"), "plan.conflict-n3-", `notes\xff`)
	wantText(t, other.ctl("status"), "3 conflicts are open")
	wantText(t, other.ctlRefuses("conflicts", "resolve", other.path("d", "list")), "--keep")
	wantText(t, other.ctlRefuses("conflicts", "resolve", other.path("d", "first"), "--keep", "both"), "any open conflict")

	for _, k := range ctlJSON[[]control.Conflict](other, "conflicts") {
		original, loser := string(k.Path), string(k.Copy)
		for _, n := range c.nodes {
			wantFile(t, n.path(original), []byte("first"))
			wantFile(t, n.path(loser), []byte("late"))
		}
		side, named, want := keep[strings.TrimPrefix(original, "/d/")], original, "first"
		if side == "copy" {
			named, want = loser, "late"
		}
		other.ctl("conflicts", "resolve", other.path(named), "--keep", side)
		for _, n := range c.nodes {
			wantFile(t, n.path(original), []byte(want))
			if _, err := os.Stat(n.path(loser)); (err == nil) != (side == "both") {
				t.Errorf("on %s, after keeping %s, the copy gives %v", n.name, side, err)
			}
		}
	}
	if got := holder.ctl("conflicts"); got != "No conflicts.\n" {
		t.Errorf("at the end it prints %q", got)
	}
}
