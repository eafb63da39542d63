package integration

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

// shows waits until a file has some content.
func shows(t *testing.T, path, want string) {
	t.Helper()
	eventually(t, path+" has its content", func() bool {
		got, err := os.ReadFile(path)
		return err == nil && string(got) == want
	})
}

func TestAnEdgeRestartsOfflineAndComesHome(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	core, edge := c.add(), c.addEdge()
	writeFile(t, core.path("plan.txt"), []byte("base"))
	writeFile(t, core.path("film"), noise(1, mib))
	core.ctl("sync")
	edge.ctl("pin", edge.path("plan.txt"))
	core.stop()
	edge.kill()
	edge.start()

	if _, err := os.ReadFile(edge.path("film")); !errors.Is(err, syscall.EHOSTUNREACH) {
		t.Errorf("reading content that is not here gives %v, want EHOSTUNREACH", err)
	}
	wantFile(t, edge.path("plan.txt"), []byte("base"))
	writeFile(t, edge.path("plan.txt"), []byte("edge"))
	wantText(t, edge.ctl("status"), "(eventual)", "no, to nobody", "not yet on any other machine")
	edge.stop()

	core.start()
	writeFile(t, core.path("plan.txt"), []byte("core"))
	core.ctl("sync")
	edge.start()
	edge.ctl("sync")
	conflicts := ctlJSON[[]control.Conflict](core, "conflicts")
	if len(conflicts) != 1 {
		t.Fatalf("the conflicts are %+v, want one", conflicts)
	}
	for _, n := range c.nodes {
		shows(t, n.path("plan.txt"), "core")
		shows(t, n.path(filepath.Base(string(conflicts[0].Copy))), "edge")
	}
	wantText(t, edge.ctl("status"), "yes, to the core", "Only here    nothing")
}

func TestTwoEdgesFindEachOtherWithoutTheCore(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	core, left, right := c.add(), c.addEdge(), c.addEdge()
	for _, n := range c.nodes {
		n.stop()
	}
	left.start("--listen", "127.0.0.2:0")
	right.start("--listen", "127.0.0.3:0")
	data := noise(1, 2*mib)
	writeFile(t, left.path("f"), data)

	wantText(t, right.ctlRefuses("connect", "nonsense"), "HOST:PORT")
	nodes := left.status().Nodes
	self := nodes[slices.IndexFunc(nodes, func(m control.Member) bool { return m.Name == left.name })]
	wantText(t, right.ctl("connect", self.Address), "Connected to "+left.name)
	shows(t, right.path("f"), string(data))
	wantText(t, right.ctl("status"), "only to "+left.name, "for other nodes")

	left.stop()
	core.start()
	shows(t, core.path("f"), string(data))
}

func TestAnEventualCoreNodeStartsWithoutItsAddress(t *testing.T) {
	t.Parallel()
	n := newCluster(t).add()
	n.stop()
	name := n.data + "/identity.json"
	identity, err := os.ReadFile(name)
	must(t, err)
	writeFile(t, name, []byte(strings.Replace(string(identity), "127.0.0.1", "192.0.2.1", 1)))
	wantText(t, n.refuses(), "not an address of this machine")
	n.start("--consistency", "eventual")
	writeFile(t, n.path("f"), []byte("written"))
	n.ctl("sync")
}
