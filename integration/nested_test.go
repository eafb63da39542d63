package integration

import (
	"strings"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

func TestConflictsInsideANestedContainer(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	core, edge := c.add(), c.addEdge("--consistency", "strong")
	core.ctl("container", "create", core.path("p"))
	core.ctl("container", "create", core.path("p", "q"))
	lease(t, edge, "p/q/d")
	files := []string{"p/q/f", "p/q/d/f"}
	for _, name := range files {
		writeFile(t, edge.path(name), []byte("old"))
	}
	edge.ctl("sync")

	core.signal(syscall.SIGSTOP)
	for _, name := range files {
		writeFile(t, edge.path(name), []byte("late"))
	}
	edge.kill()
	core.signal(syscall.SIGCONT)
	for _, name := range files {
		writeFile(t, core.path(name), []byte("first"))
	}
	core.ctl("sync")
	wantText(t, core.ctlRefuses("node", "remove", "n2"), "never committed", `"/p/q"`, "--accept-loss")
	edge.start()
	eventually(t, "both are listed", func() bool { return len(ctlJSON[[]control.Conflict](core, "conflicts")) == len(files) })
	wantText(t, core.ctl("log", core.path("p", "q")), "conflict")

	for _, k := range ctlJSON[[]control.Conflict](edge, "conflicts") {
		if !strings.HasPrefix(string(k.Copy), string(k.Path)+".conflict-n2-") {
			t.Errorf("the conflict is %+v", k)
		}
		wantFile(t, core.path(string(k.Copy)), []byte("late"))
	}
	core.ctl("conflicts", "resolve", core.path(files[0]), "--keep", "copy")
	edge.ctl("conflicts", "resolve", edge.path(files[1]), "--keep", "original")
	wantFile(t, edge.path(files[0]), []byte("late"))
	wantFile(t, core.path(files[1]), []byte("first"))
	wantText(t, core.ctl("conflicts"), "No conflicts")
}
