package integration

import (
	"os"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

func TestAContainerFailsOver(t *testing.T) {
	t.Parallel()
	c := atSites(t, []string{"london", "london", "tokyo", "tokyo", "tokyo"})
	london, tokyo := c.nodes[0], c.nodes[3:]
	london.ctl("container", "move", london.mount, "--spread", "--voters", "5")
	for _, name := range []string{"back", "lost"} {
		london.ctl("container", "create", london.path(name), "--site", "tokyo")
		writeFile(t, london.path(name, "f"), []byte("before"))
	}
	london.ctl("sync")
	c.settle()
	wantText(t, london.ctlRefuses("container", "failover", london.path("back")), "is working")
	wantText(t, london.ctlRefuses("container", "declare-lost", london.path("back")), "not unstable")

	for _, n := range tokyo {
		n.kill()
	}
	eventually(t, "the containers are out of reach", func() bool { return london.container("/back").State == control.Unavailable })
	wantText(t, london.ctl("status"), `no quorum is in reach for "/back", "/lost"`)
	wantText(t, london.ctlRefuses("container", "move", london.path("back"), "--spread"), "no quorum", "failover")
	wantText(t, london.ctlRefuses("node", "remove", "n5"), "no quorum")
	other := make(chan error, 1)
	go func() {
		_, _, err := london.tryCtl("container", "failover", london.path("lost"))
		other <- err
	}()
	_, warnings, err := london.tryCtl("container", "failover", london.path("back"))
	wantText(t, warnings, "last commits may be missing", "is unstable")
	must(t, err)
	must(t, <-other)
	wantFile(t, c.nodes[1].path("back", "f"), []byte("before"))
	writeFile(t, c.nodes[1].path("back", "f"), []byte("after"))

	must(t, os.Remove(london.path("lost", "f")))
	wantText(t, london.ctlRefuses("container", "remove", london.path("lost")), "unstable")
	london.ctl("container", "declare-lost", london.path("lost"))
	if got := london.container("/lost"); got.State == control.Unstable || !got.Failover.CommitsLost {
		t.Errorf("once its old voters are declared lost it is %+v, %+v", got, got.Failover)
	}

	for _, n := range tokyo {
		n.start()
	}
	eventually(t, "the container is stable", func() bool { return london.container("/back").State == control.Ready })
	wantFile(t, tokyo[0].path("back", "f"), []byte("after"))
	if f := london.container("/back").Failover; f.CommitsLost {
		t.Errorf("with its old voters back it says %+v", f)
	}
}

func TestAClusterIsRecoveredFromASurvivor(t *testing.T) {
	t.Parallel()
	c := threeVoters(t)
	survivor, gone := c.nodes[2], c.nodes[0]
	gone.ctl("container", "create", gone.path("p"))
	content := noise(1, mib)
	writeFile(t, gone.path("p", "f"), content)
	gone.ctl("sync")
	wantFile(t, survivor.path("p", "f"), content)
	wantText(t, survivor.recover(1, "--yes"), "in use")
	survivor.stop()
	gone.kill()
	c.nodes[1].kill()

	wantText(t, survivor.recover(1, "--yes", "--survivor", "n9"), `no node named "n9"`)
	wantText(t, survivor.recover(1, "--survivor", "n2"), "kept: n2, n3", "nothing has changed")
	wantText(t, survivor.recover(0, "--yes"), "kept: n3", "committed: n1, n2", `may be missing: "/", "/p"`, "this node has all")
	survivor.start()
	c.settle()
	wantFile(t, survivor.path("p", "f"), content)
	writeFile(t, survivor.path("p", "g"), []byte("after"))

	gone.launch()
	wantRemoved(t, gone)
	joiner := c.add()
	wantFile(t, joiner.path("p", "g"), []byte("after"))
	wantText(t, joiner.ctl("log"), "recovered", joiner.path("p", "f"))
}
