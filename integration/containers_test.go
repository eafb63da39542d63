package integration

import (
	"errors"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/internal/control"
)

// atSites returns a settled cluster with a core node for each of the sites.
func atSites(t *testing.T, sites []string, flags ...string) *cluster {
	t.Helper()
	c := newCluster(t)
	for i, site := range sites {
		n := c.node(append([]string{"--site", site}, flags...)...)
		if i == 0 {
			n.start()
		} else {
			n.start("--join", c.nodes[0].invite())
		}
	}
	c.settle()
	return c
}

// container returns what a node says of the container at a path.
func (n *node) container(path control.Path) control.Container {
	n.t.Helper()
	list := ctlJSON[[]control.Container](n, "container", "list")
	i := slices.IndexFunc(list, func(c control.Container) bool { return c.Path == path })
	if i < 0 {
		n.t.Fatalf("%s has no container %q, only %+v", n.name, path, list)
	}
	return list[i]
}

func wantVoters(t *testing.T, n *node, path control.Path, voters ...string) {
	t.Helper()
	if c := n.container(path); !slices.Equal(c.Voters, voters) || c.State != control.Ready {
		t.Errorf("%s says %+v, want it ready with the voters %q", n.name, c, voters)
	}
}

func TestAContainerMovesUnderItsUsers(t *testing.T) {
	t.Parallel()
	c := atSites(t, []string{"london", "london", "london", "tokyo", "tokyo", "tokyo"})
	london, absent, tokyo := c.nodes[0], c.nodes[1], c.nodes[5]
	wantAbsent(t, tokyo.path("p")) // which its kernel may remember
	london.ctl("container", "create", london.path("p"), "--site", "london", "--auto-failover")
	wantVoters(t, london, "/p", "n1", "n2", "n3")
	if st := lstat(t, tokyo.path("p")); st.Mode != unix.S_IFDIR|0o755 || int(st.Uid) != os.Geteuid() {
		t.Errorf("the new directory has mode %o and owner %d", st.Mode, st.Uid)
	}

	early := noise(1, 2*mib)
	writeFile(t, london.path("p", "early"), early)
	held := openFile(t, london.path("p", "held"), os.O_RDWR|os.O_CREATE)
	must(t, flock(held, unix.LOCK_EX))
	pwrite(t, held, []byte("before"), 0)
	tokyo.ctl("container", "move", tokyo.path("p"), "--site", "tokyo")
	wantVoters(t, tokyo, "/p", "n4", "n5", "n6")
	if p := tokyo.container("/p").Policy; p != (control.Policy{Site: "tokyo", Voters: 3, AutoFailover: true}) {
		t.Errorf("after the move the policy is %+v", p)
	}
	waiter := openFile(t, tokyo.path("p", "held"), os.O_RDONLY)
	wantErrno(t, flock(waiter, unix.LOCK_EX|unix.LOCK_NB), syscall.EWOULDBLOCK)
	pwrite(t, held, []byte(" and after"), 6)
	must(t, errors.Join(held.Sync(), flock(held, unix.LOCK_UN), flock(waiter, unix.LOCK_EX)))
	wantFile(t, tokyo.path("p", "held"), []byte("before and after"))
	must(t, errors.Join(flock(waiter, unix.LOCK_UN), held.Close(), waiter.Close()))
	c.settle()
	wantLocal(t, c.nodes[3], "p/early", len(early))

	ino := lstat(t, tokyo.path("p", "early")).Ino
	must(t, os.Rename(tokyo.path("p", "early"), tokyo.path("early")))
	wantFile(t, london.path("early"), early)
	if got := lstat(t, london.path("early")).Ino; got != ino || !slices.Equal(names(t, london.path("p")), []string{"held"}) {
		t.Errorf("after the rename the inode is %d, was %d, and the container has %q", got, ino, names(t, london.path("p")))
	}

	// One container goes and another comes while a node is down.
	tokyo.ctl("container", "move", tokyo.mount, "--site", "tokyo")
	wantVoters(t, tokyo, "/", "n4", "n5", "n6")
	must(t, os.Remove(absent.path("p", "held")))
	absent.stop()
	tokyo.ctl("container", "remove", tokyo.path("p"))
	wantAbsent(t, tokyo.path("p"))
	wantAbsent(t, london.path("p"))
	tokyo.ctl("container", "create", tokyo.path("q"), "--voters", "5")
	writeFile(t, tokyo.path("q", "f"), []byte("new"))
	absent.start()
	wantFile(t, absent.path("q", "f"), []byte("new"))
	wantAbsent(t, absent.path("p"))
	c.settle()
	wantText(t, absent.ctl("status"), "SUBQUORUM", absent.path("q"), "spread, 5 voters", "site tokyo", "container 2 was removed", "delegate")
}

func TestBadRequestsChangeNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	n, edge := c.add("--site", "london"), c.addEdge("--consistency", "strong", "--site", "home")
	n.env = []string{"FLUIDFS_SITE=mars"} // the node's own, and no container's
	n.ctl("container", "create", n.path("p"))
	n.ctl("container", "create", n.path("p", "inner"), "--follow")
	must(t, errors.Join(os.Mkdir(n.path("dir"), 0o755), os.Symlink("p", n.path("link"))))
	writeFile(t, edge.path("p", "inner", "f"), nil)
	c.settle()

	before := n.status().Epoch
	for command, reason := range map[string]string{
		"container create @/new --site mars":             `unknown site "mars"`,
		"container create @/new --site home":             `unknown site "home"`,
		"container create @/new --site=":                 "--site is empty",
		"container create @/new --site london --follow":  "one of the two",
		"container create @/new --voters 4":              "3 or 5",
		"container create @/new --voters 259":            "3 or 5",
		"container create @/new --voters 5":              "add more",
		"container create @/dir":                         "already exists",
		"container create @/link":                        "already exists",
		"container create @":                             "already exists",
		"container create @/no/new":                      "does not exist",
		"container create @/p/inner/f/new":               "not a directory",
		"container create @/../new":                      "not inside",
		"container create @/" + strings.Repeat("n", 256): "too long",
		"container move @/p":                             "say where",
		"container move @/p --spread --follow":           "say where",
		"container move @/p --site mars":                 "unknown site",
		"container move @/dir --spread":                  "not a container",
		"container move @/no --spread":                   "no such",
		"container set @/p":                              "say what",
		"container remove @":                             "cannot be removed",
		"container remove @/p":                           "not empty",
		"container remove @/p/inner":                     "not empty",
		"container remove @/link":                        "not a container",
		"container destroy @/p":                          "unknown command",
		"node remove n1":                                 "last core node",
		"node remove n9":                                 "no node named",
		"log -n -1":                                      "0 or more",
	} {
		wantText(t, n.ctlRefuses(strings.Fields(strings.ReplaceAll(command, "@", n.mount))...), reason)
	}
	wantText(t, edge.ctlRefuses("container", "create", edge.path("new")), "core node")
	wantText(t, edge.ctlRefuses("container", "remove", edge.path("p")), "core node")
	wantText(t, edge.ctlRefuses("node", "remove", "n1"), "core node")
	wantErrno(t, syscall.Rmdir(n.path("p", "inner")), syscall.EBUSY)
	if after := n.status(); after.Epoch != before || len(after.Containers) != 3 {
		t.Errorf("the epoch was %d, and now the status is %+v", before, after)
	}

	// The commands that take paths reach into containers, which may be renamed.
	must(t, os.Rename(n.path("p"), n.path("dir", "p")))
	n.ctl("container", "set", n.path("dir", "p", "inner"), "--auto-failover")
	if p := n.container("/dir/p/inner").Policy; p != (control.Policy{Follow: true, Voters: 3, AutoFailover: true}) {
		t.Errorf("the policy is %+v", p)
	}
	content := noise(1, mib)
	writeFile(t, n.path("dir", "p", "inner", "f"), content)
	n.ctl("sync")
	edge.ctl("pin", edge.path("dir"))
	wantLocal(t, edge, "dir", len(content))
	edge.ctl("unpin", edge.path("dir"))
	edge.ctl("evict", edge.path("dir"))
	wantLocal(t, edge, "dir", 0)
}
