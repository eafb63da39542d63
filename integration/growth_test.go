package integration

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

// wantCluster checks the voters, and the warning if there is to be one.
func wantCluster(t *testing.T, status control.Status, warning string, voters ...string) {
	t.Helper()
	if got := status.Containers[0].Voters; !slices.Equal(got, voters) {
		t.Errorf("%s says that the voters are %q, want %q", status.Node, got, voters)
	}
	warnings := strings.Join(status.Warnings, "\n")
	if !strings.Contains(warnings, warning) || warning == "" && warnings != "" {
		t.Errorf("%s warns %q, want %q", status.Node, warnings, warning)
	}
}

// wantLocal checks how much of a path's content a node has.
func wantLocal(t *testing.T, n *node, name string, wantBytes int) {
	t.Helper()
	if p := n.placement(name); p.LocalBytes != int64(wantBytes) {
		t.Errorf("%s has %d bytes of %q, want %d", n.name, p.LocalBytes, name, wantBytes)
	}
}

func TestALoneNodeGrowsIntoACluster(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	first, early := c.add("--site", "london"), noise(1, 3*mib)
	writeFile(t, first.path("early"), early)
	wantCluster(t, first.status(), "one failure would stop", "n1")
	token, warning, err := first.tryCtl("invite")
	if err != nil || len(strings.Fields(token)) != 1 {
		t.Errorf("invite prints %q (error %v), want one word", token, err)
	}
	wantText(t, warning, "only this machine can join", "--listen")

	first.stop()
	first.start("--listen", "127.0.0.2:0")
	second := c.add("--site", "virginia")
	wantText(t, second.status().Nodes[0].Address, "127.0.0.2:")
	wantCluster(t, second.status(), "one failure would stop", "n1", "n2")

	// Any core node can admit, and one without a mount counts like the rest.
	third := c.node("--site", "tokyo", "--join", second.invite())
	third.mount = ""
	third.start()
	c.settle()
	fourth, edge := c.add("--site", "tokyo"), c.addEdge("--consistency", "strong", "--site", "home")
	for _, n := range c.nodes {
		wantCluster(t, n.status(), "", "n1", "n2", "n3")
	}
	wantText(t, edge.ctlRefuses("invite"), "only core nodes")

	// Settled means that the voters have the content; the others fetch it on demand.
	for n, wantBytes := range map[*node]int{second: len(early), third: len(early), fourth: 0, edge: 0} {
		wantLocal(t, n, "early", wantBytes)
	}
	table := edge.ctl("status")
	for _, row := range []string{
		`n1 +london +127.0.0.2:\d+ +(leader|voter) +up +[\d.]+ ms +none`,
		`n4 +tokyo +\S+ +spare.* +up`,
		`n5 +home +\S+ +edge +up +this node`,
		`n\d +\w+ +\S+ +leader`,
	} {
		if !regexp.MustCompile(row).MatchString(table) {
			t.Errorf("no row matches %q in:\n%s", row, table)
		}
	}

	first.kill()
	wantFile(t, edge.path("early"), early)
	writeFile(t, edge.path("late"), []byte("from the edge"))
	wantFile(t, fourth.path("late"), []byte("from the edge"))
	c.settle()
	wantCluster(t, second.status(), "one more failure would stop", "n1", "n2", "n3")
}

func TestSettledWaitsForANodeThatReturns(t *testing.T) {
	t.Parallel()
	c := threeVoters(t)
	writer, absent := c.nodes[0], c.nodes[2]
	absent.kill()
	missed := noise(1, 24*mib)
	writeFile(t, writer.path("missed"), missed)
	writer.ctl("sync")
	if p := writer.placement("missed"); !slices.Contains(p.Copies, control.Copy{Node: "n3", Site: "n3"}) {
		t.Errorf("the placement %+v does not say that n3 is down", p)
	}

	// It comes back at another address, too.
	absent.start("--listen", "127.0.0.3:0")
	eventually(t, "the writer says that all are up and settled", func() bool {
		status := writer.status()
		return status.Settled && status.Nodes[2].Up
	})
	if stored := absent.status().Space.StoredBytes; stored < int64(len(missed)) {
		t.Errorf("the cluster has settled, yet n3 stores only %d bytes", stored)
	}
	wantText(t, writer.status().Nodes[2].Address, "127.0.0.3:")
}
