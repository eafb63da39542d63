package integration

import (
	"fmt"
	"os"
	"slices"
	"testing"
)

// wantRemoved checks that a daemon ends as one that was removed, and stays so.
func wantRemoved(t *testing.T, n *node) {
	t.Helper()
	if status := n.wait(); status != 1 || isMounted(t, n.mount) {
		t.Errorf("%s exited with status %d; still mounted: %v", n.name, status, isMounted(t, n.mount))
	}
	wantText(t, n.log(), "fluidfs: this node has been removed")
	wantText(t, n.refuses(), "has been removed", "empty data directory")
}

func TestNodesAreReplacedAndRemoved(t *testing.T) {
	t.Parallel()
	c := atSites(t, []string{"a", "b", "c", "c"}, "--dead-after", "2s")
	first, busy, dead, spare, edge := c.nodes[0], c.nodes[1], c.nodes[2], c.nodes[3], c.addEdge("--consistency", "strong")
	content := noise(1, 2*mib)
	writeFile(t, first.path("f"), content)
	first.ctl("sync")
	if !first.status().Nodes[3].Spare {
		t.Errorf("n4 is no spare in %+v", first.status())
	}

	dead.kill()
	eventually(t, "the spare votes", func() bool { return slices.Equal(first.container("/").Voters, []string{"n1", "n2", "n4"}) })
	c.settle()
	wantLocal(t, spare, "f", len(content))
	wantText(t, first.ctl("status"), `takes "n4" for "n3"`)

	// Its disk is replaced, so it has forgotten its votes.
	old := dead.data + ".old"
	must(t, os.Rename(dead.data, old))
	token := first.invite()
	wantText(t, dead.refuses("--join", token), "fluidctl node remove n3")
	_, warnings, err := spare.tryCtl("node", "remove", "n3")
	must(t, err)
	wantText(t, warnings, "n3 was down")
	ghost := c.node()
	ghost.data, ghost.flags = old, nil
	ghost.launch()
	wantRemoved(t, ghost)
	dead.start("--join", token)
	first.ctl("container", "create", first.path("p"))
	c.settle()

	// Whatever a node has acknowledged outlives it, even if it writes to the last.
	wantText(t, busy.ctlRefuses("node", "remove", "n2"), "another core node", "n1")
	written := make(chan int, 1)
	go func() {
		count := 0
		for os.WriteFile(busy.path("p", fmt.Sprint(count)), []byte(fmt.Sprint(count)), 0o644) == nil {
			count++
		}
		written <- count
	}()
	first.ctl("node", "remove", "n2")
	wantRemoved(t, busy)
	for i := range <-written {
		wantFile(t, first.path("p", fmt.Sprint(i)), []byte(fmt.Sprint(i)))
	}

	writeFile(t, edge.path("p", "last"), content)
	first.ctl("node", "remove", "n5")
	wantRemoved(t, edge)
	wantFile(t, first.path("p", "last"), content)
	c.settle()
	wantVoters(t, first, "/", "n1", "n4", "n3")
	wantText(t, first.ctl("log", first.path("p", "last")), "n5", `"n5" was removed`)
}

func TestTheLastCopyIsNotRemovedUnasked(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	only := c.add()
	writeFile(t, only.path("precious"), noise(1, 16*mib))
	only.ctl("sync")
	for range 2 {
		c.node("--download-limit", "16KiB").start("--join", only.invite())
	}
	other := c.nodes[1]
	eventually(t, "all three vote", func() bool {
		return !slices.ContainsFunc(c.nodes, func(n *node) bool { return n.container("/").State != "ready" || len(n.container("/").Voters) < 3 })
	})

	// While it is up, its removal waits for the others, and can be called off.
	removal, err := startProcess(other.command(t.Context(), "fluidctl", []string{"node", "remove", "n1", "--accept-loss"}))
	must(t, err)
	eventually(t, "it has stopped voting", func() bool { return len(other.container("/").Voters) == 2 })
	wantText(t, other.ctl("status"), "not settled", "n1 is leaving")
	only.ctl("node", "remove", "n1", "--cancel")
	eventually(t, "the removal gives up", removal.hasExited)
	if status := removal.cmd.ProcessState.ExitCode(); status != 1 {
		t.Errorf("a removal that was called off exited with %d", status)
	}
	eventually(t, "it votes again", func() bool { return len(other.container("/").Voters) == 3 && other.container("/").State == "ready" })

	only.kill()
	eventually(t, "it is seen to be down", func() bool { return !other.status().Nodes[0].Up })
	before := other.status().Epoch
	wantText(t, other.ctlRefuses("node", "remove", "n1"), "last copy", "/precious", "--accept-loss")
	if after := other.status().Epoch; after != before {
		t.Errorf("a refusal took the epoch from %d to %d", before, after)
	}
	_, warnings, err := other.tryCtl("node", "remove", "n1", "--accept-loss")
	must(t, err)
	wantText(t, warnings, "no copy is left", "/precious")
	wantVoters(t, other, "/", "n2", "n3")
}
