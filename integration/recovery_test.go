package integration

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// recover runs fluidfs recover on the node's data directory, and returns what it says.
func (n *node) recover(wantStatus int, args ...string) string {
	n.t.Helper()
	return n.offline(wantStatus, append([]string{"recover"}, args...)...)
}

func TestSurvivorsPoolWhatTheyHave(t *testing.T) {
	t.Parallel()
	c := atSites(t, []string{"a", "a", "a", "b", "c"})
	gone, ahead, behind, edge := c.nodes[0], c.nodes[2], c.nodes[3], c.addEdge("--consistency", "strong")
	gone.ctl("container", "create", gone.path("p"), "--site", "a")
	writeFile(t, edge.path("early"), []byte("early"))
	edge.ctl("sync")
	c.settle()
	behind.stop()
	content := noise(1, mib)
	writeFile(t, gone.path("p", "late"), content)
	gone.ctl("sync")
	wantFile(t, ahead.path("p", "late"), content)
	ahead.stop()

	// The edge runs throughout, and has work that cannot commit.
	lease(t, edge, "d")
	for _, n := range []*node{gone, c.nodes[1], c.nodes[4]} {
		n.kill()
	}
	writeFile(t, edge.path("d", "accepted"), content)
	wantText(t, edge.recover(1), "in use")
	wantText(t, behind.recover(0, "--yes", "--survivor", "n3"), "kept: n3, n4", "committed: n1, n2, n5")
	behind.start()
	ahead.start()
	c.settle()
	edge.ctl("sync")
	for _, n := range c.running() {
		wantFile(t, n.path("early"), []byte("early"))
		wantFile(t, n.path("p", "late"), content)
		wantFile(t, n.path("d", "accepted"), content)
	}
	writeFile(t, edge.path("p", "after"), []byte("after"))
	wantFile(t, behind.path("p", "after"), []byte("after"))
}

func TestANodeWithAnEmptyDiskDoesNotVoteAsItWas(t *testing.T) {
	t.Parallel()
	c := threeVoters(t)
	first, emptied := c.nodes[0], c.nodes[2]
	writeFile(t, emptied.path("f"), []byte("kept"))
	emptied.stop()
	empty := func(dirs ...string) {
		for _, dir := range dirs {
			must(t, os.RemoveAll(filepath.Join(emptied.data, dir)))
			must(t, os.Mkdir(filepath.Join(emptied.data, dir), 0o700))
		}
	}
	for _, dir := range []string{"log", "state"} {
		empty(dir)
		wantText(t, emptied.refuses(), "fluidctl node remove")
	}
	empty(".")
	token, addr := first.invite(), first.status().Nodes[2].Address
	wantText(t, emptied.refuses("--join", token, "--listen", addr), "fluidctl node remove n3")

	eventually(t, "it is seen to be down", func() bool { return !first.status().Nodes[2].Up })
	first.ctl("node", "remove", "n3")
	emptied.start("--join", token, "--listen", addr)
	c.settle()
	if voters := first.container("/").Voters; !slices.Contains(voters, "n3") {
		t.Errorf("the voters are %q", voters)
	}
	wantLocal(t, emptied, "f", len("kept"))
}
