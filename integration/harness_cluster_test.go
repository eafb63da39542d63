package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

const logEndLines = 10

// cluster is the nodes of one test. When the test ends they are killed, and
// their mounts and data removed; if it has failed, their logs are shown.
type cluster struct {
	t     testing.TB
	dir   string // holds the mounts, data directories and logs
	nodes []*node

	// keep leaves dir in place after a failure, and shows only the ends of the logs.
	keep bool
}

func newCluster(t testing.TB) *cluster {
	t.Helper()
	needFUSE(t)
	must(t, build())
	dir, err := makeTempDir()
	must(t, err)
	c := &cluster{t: t, dir: dir}
	t.Cleanup(c.cleanUp)
	return c
}

// threeVoters returns a settled cluster of three core nodes.
func threeVoters(t testing.TB, flags ...string) *cluster {
	t.Helper()
	c := newCluster(t)
	for range 3 {
		c.add(flags...)
	}
	return c
}

// node describes one more node, which is to run with these flags, and leaves
// starting it to the caller. Nodes are named n1, n2 and so on.
func (c *cluster) node(flags ...string) *node {
	name := fmt.Sprintf("n%d", len(c.nodes)+1)
	base := filepath.Join(c.dir, name)
	n := &node{
		t: c.t, name: name, mount: base, data: base + ".data", logFile: base + ".log",
		flags: append([]string{"--name", name}, flags...),
	}
	c.nodes = append(c.nodes, n)
	return n
}

// add starts a core node, which founds the cluster or joins it, and waits
// until the cluster has settled.
func (c *cluster) add(flags ...string) *node {
	c.t.Helper()
	if len(c.running()) == 0 {
		return c.join(flags)
	}
	return c.join(flags, "--join", c.running()[0].invite())
}

// addEdge is add for an edge.
func (c *cluster) addEdge(flags ...string) *node {
	c.t.Helper()
	return c.join(flags, "--join", c.running()[0].invite("--edge"))
}

func (c *cluster) join(flags []string, once ...string) *node {
	c.t.Helper()
	n := c.node(flags...)
	n.start(once...)
	c.settle()
	return n
}

func (c *cluster) running() []*node {
	return slices.DeleteFunc(slices.Clone(c.nodes), func(n *node) bool { return n.daemon == nil })
}

// settle waits until every running node says that the cluster has settled, with
// just the running nodes up.
func (c *cluster) settle() {
	c.t.Helper()
	for _, n := range c.running() {
		eventually(c.t, n.name+" says that the cluster has settled", func() bool {
			status := n.status()
			up := slices.DeleteFunc(status.Nodes, func(m control.Member) bool { return !m.Up })
			return status.Settled && len(up) == len(c.running())
		})
	}
}

// leader waits until a running node leads the top directory, and returns it.
func (c *cluster) leader() (leader *node) {
	c.t.Helper()
	eventually(c.t, "a node leads", func() bool {
		return slices.ContainsFunc(c.running(), func(n *node) bool {
			leader = n
			return n.status().Containers[0].Leader == n.name
		})
	})
	return leader
}

func (c *cluster) cleanUp() {
	for _, n := range c.running() {
		if n.daemon.hasExited() {
			c.t.Errorf("%s exited by itself: %v", n.name, n.daemon.cmd.ProcessState)
		}
		n.kill()
	}
	for _, n := range c.nodes {
		if strings.Contains(n.log(), "WARNING: DATA RACE") {
			c.t.Errorf("%s has a data race", n.name)
		}
	}
	for _, n := range c.nodes {
		if log := n.log(); c.t.Failed() && c.keep {
			lines := slices.Collect(strings.Lines(log))
			c.t.Logf("the log of %s ends:\n%s", n.name, strings.Join(lines[max(0, len(lines)-logEndLines):], ""))
		} else if c.t.Failed() {
			c.t.Logf("the log of %s:\n%s", n.name, log)
		}
	}
	for _, m := range slices.Backward(mounts(c.t)) {
		if strings.HasPrefix(m.dir, c.dir+"/") {
			must(c.t, m.detach())
		}
	}
	if !c.keep || !c.t.Failed() {
		must(c.t, os.RemoveAll(c.dir))
	}
}
