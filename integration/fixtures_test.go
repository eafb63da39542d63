package integration

import (
	"flag"
	"io/fs"
	"maps"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"

	"github.com/fluidfs/fluidfs/client"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/promise"
)

var (
	fixturesRelease   = flag.String("fixtures.release", "", "write the fixtures of this `RELEASE`, such as v1.2.0")
	fixturesOverwrite = flag.Bool("fixtures.overwrite", false, "replace them if they exist, which is right only before the release")
)

// The fixtures are opened by internal/node's tests, which can choose the date and the
// network. This one adds the command, and with it the reading of a key file. The node has
// no peers, so it dials nobody.
func TestTheCommandMountsWhatReleasesStored(t *testing.T) {
	t.Parallel()
	for _, f := range promise.Fixtures(t, "encrypted") {
		c := newCluster(t)
		n := c.node(append(c.keyFlags(), "--listen", "127.0.0.1:0", "--web", "off")...)
		stored, err := fs.Sub(f.Stored, n.name)
		must(t, err)
		must(t, os.CopyFS(n.data, stored))
		n.start()
		for name, want := range f.Snapshots {
			if got, err := os.ReadFile(n.path(name)); promise.Digest(string(got)) != want.Digest {
				t.Errorf("%s of %s holds %q (%v)", name, f.Release, got, err)
			}
		}
		n.stop()
	}
}

func TestWriteFixtures(t *testing.T) {
	if *fixturesRelease == "" {
		t.Skip("this is a step in making a release: see docs/compatibility.md")
	}
	if !regexp.MustCompile(`^v\d+\.\d+\.\d+$`).MatchString(*fixturesRelease) {
		t.Fatalf("-fixtures.release %q is not a release: write it like v1.2.0", *fixturesRelease)
	}
	if os.Geteuid() != 0 {
		t.Fatal("the fixtures have files of other users: run this as root")
	}
	umask := syscall.Umask(0o022)
	t.Cleanup(func() { syscall.Umask(umask) })
	for name, write := range map[string]func(*author){"cluster": writeCluster, "encrypted": writeEncrypted, "buckets": writeBuckets} {
		t.Run(name, func(t *testing.T) {
			if promise.Has(t, *fixturesRelease, name) && !*fixturesOverwrite {
				t.Fatalf("%s has this fixture already: if it has not been released, add -fixtures.overwrite", *fixturesRelease)
			}
			t.Parallel()
			a := newAuthor(t)
			write(a)
			a.save(name)
		})
	}
}

// writeCluster leaves three core nodes that were killed, and an edge. The first has work in
// its outbox, and carries some of the edge's, which has more that nobody else has seen.
func writeCluster(a *author) {
	first := a.add("--api", "127.0.0.1:0", "--web", "off")
	a.everyKindOfFile(first, "/files")
	first.ctl("sync")
	first.stop() // so that the databases have tables as well as journals
	first.start()
	second, third, edge := a.add("--web", "off"), a.add("--web", "off"), a.addEdge("--web", "off")

	a.container(first, "/team", "", "--retention", "all:forever")
	a.past(first, "/team")
	a.write(first, "/traveller", "from another container")
	must(a.t, os.Rename(first.path("traveller"), first.path("team/traveller")))
	a.Tree["/team/traveller"] = a.Tree["/traveller"]
	delete(a.Tree, "/traveller")

	// Without the third node, this has to be decoded.
	a.container(first, "/coded", "2+1", "--at", "n3,n2,n1")
	a.write(third, "/coded/film", prose(300_000)[1000:])
	third.ctl("sync")
	third.ctl("evict", third.path("coded"))

	a.conflict(first, edge)
	a.pin(edge, "/files/noise")
	a.pin(first, "/team")
	a.useAPI(first)
	first.ctl("gc")
	a.settle()

	// Nobody else uses this container, so the node has a write lease on it, which outlasts
	// the quorum by some seconds. It has none on the way there.
	a.container(first, "/pending", "")
	pending, err := os.OpenRoot(first.path("pending"))
	must(a.t, err)
	defer pending.Close()
	for _, name := range []string{"/pending/1", "/pending/2", "/pending/3"} {
		a.write(first, name, "in time")
		first.ctl("sync")
	}
	second.kill()
	third.kill()
	must(a.t, pending.WriteFile("outbox", []byte("accepted under a lease"), 0o644))
	a.noteFile("/pending/outbox", "accepted under a lease")
	a.write(edge, "/team/carried", "shared with a core node")
	eventually(a.t, "the first node has work of its own, and the edge's", func() bool {
		status := first.status()
		return status.OnlyHere.Ops > 0 && status.Carried.Ops > 0
	})
	first.kill()
	a.write(edge, "/team/offline", "on the edge alone")
	edge.stop()
}

func (a *author) conflict(core, edge *node) {
	a.write(core, "/plan.txt", "the base")
	core.ctl("sync")
	eventually(a.t, "the edge has the file", func() bool {
		got, _ := os.ReadFile(edge.path("plan.txt"))
		return string(got) == "the base"
	})
	edge.stop()
	a.write(core, "/plan.txt", "the winner")
	core.ctl("sync")

	cores := a.running()
	for _, n := range cores {
		n.signal(syscall.SIGSTOP)
	}
	edge.start()
	writeFile(a.t, edge.path("plan.txt"), []byte("the loser"))
	for _, n := range cores {
		n.signal(syscall.SIGCONT)
	}
	edge.ctl("sync")
	name := string(ctlJSON[[]control.Conflict](edge, "conflicts")[0].Copy) // which has the time in it
	a.noteFile(name, "the loser")
	a.Conflicts["/plan.txt"] = name
}

func (a *author) useAPI(n *node) {
	token := strings.TrimSpace(n.ctl("token", "create", "--rights", "read,write", "--ttl", "876000h"))
	c, err := client.New(client.Config{Token: token})
	must(a.t, err)
	defer c.Close()
	a.API = &promise.Client{Token: token, Path: "/by-path"}
	for batch, err := range c.Watch(a.t.Context(), a.API.Path, "") {
		must(a.t, err)
		a.API.Cursor = batch.Cursor
		break
	}
	result, err := c.Put(a.t.Context(), a.API.Path, []byte("inline"))
	must(a.t, err)
	a.API.Version = result.Version
	a.noteFile(a.API.Path, "inline")
}

func writeEncrypted(a *author) {
	n := a.add(append(a.keyFlags(), "--web", "off")...)
	a.everyKindOfFile(n, "/files")
	a.past(n, "/")
	n.stop()
}

// writeBuckets leaves three buckets whose log has a snapshot and slots after it, and a
// laptop with work that they lack.
func writeBuckets(a *author) {
	names := []string{"east", "north", "west"}
	server := buckettest.NewServer(a.t, names...)
	n := a.node(append(a.keyFlags(), "--web", "off")...)
	n.env = server.Env()
	founding := []string{"--erasure", "2+1", "--consistency", "strong"}
	for _, name := range names {
		founding = append(founding, "--bucket", server.URL(name))
	}
	n.start(founding...)
	a.everyKindOfFile(n, "/files")
	for i := 0; !hasSnapshot(server.Contents(names[0])); i++ {
		if i == 5000 {
			a.t.Fatal("the buckets have no snapshot")
		}
		must(a.t, os.Chmod(n.path("files/empty"), fs.FileMode(0o600+i%2))) // a slot each
	}
	must(a.t, os.Chmod(n.path("files/empty"), 0o644))
	a.past(n, "/")
	a.pin(n, "/files/noise")
	n.ctl("gc")
	n.stop()

	for _, name := range names {
		for object, data := range server.Contents(name) {
			a.stored[path.Join(name, object)] = &fstest.MapFile{Data: data, Mode: 0o600}
		}
	}
	server.SetFaults(buckettest.Faults{Down: true})
	n.start()
	a.write(n, "/offline", "on the laptop alone")
	n.stop()
}

func hasSnapshot(objects map[string][]byte) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(objects)), func(name string) bool { return strings.Contains(name, "/snap/") })
}
