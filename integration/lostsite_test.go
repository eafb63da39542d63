package integration

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

func TestTheNodesOfALostSiteAreRemovedOneByOne(t *testing.T) {
	t.Parallel()
	c := atSites(t, []string{"london", "london", "london", "london", "tokyo", "tokyo", "tokyo"})
	london := c.nodes[0]
	london.ctl("container", "create", london.path("p"), "--site", "tokyo")
	writeFile(t, c.nodes[4].path("p", "f"), noise(1, mib))
	c.nodes[4].ctl("sync")
	lstat(t, london.path("p", "f"))
	for _, n := range c.nodes[4:] {
		n.kill()
	}
	eventually(t, "the container is out of reach", func() bool { return london.container("/p").State == control.Unavailable })
	london.ctl("container", "failover", london.path("p"))
	wantText(t, london.ctlRefuses("node", "remove", "n5"), "--accept-loss", "/p/f")

	// The voters wait for content that only the others may have, which holds up no removal.
	london.ctl("node", "remove", "n5", "--accept-loss")
	wantText(t, london.ctl("status"), "not settled", "no node in reach has", "n6, n7")
	london.ctl("node", "remove", "n4")
	wantRemoved(t, c.nodes[3])
	wantText(t, london.ctlRefuses("node", "remove", "n6"), "commits that a failover left behind")
	london.ctl("node", "remove", "n6", "--accept-loss")
	london.ctl("node", "remove", "n7", "--accept-loss")
	c.settle()
}
