package integration

import (
	"fmt"
	"io/fs"
	"maps"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/internal/transport"
)

// survey describes a tree closely enough to show any change to it.
func survey(t *testing.T, dir string) map[string]string {
	t.Helper()
	found := map[string]string{}
	must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			found[path] = fmt.Sprint(info.Mode(), info.Size(), info.ModTime())
		}
		return err
	}))
	return found
}

func wantAbsent(t *testing.T, path string) {
	t.Helper()
	if _, err := os.Lstat(path); !os.IsNotExist(err) {
		t.Errorf("%q should not exist (error %v)", path, err)
	}
}

// waitOut returns when a token has expired. It holds the time to the second.
func waitOut(t *testing.T, word string) {
	t.Helper()
	token, err := transport.ParseToken(word)
	must(t, err)
	time.Sleep(time.Until(token.Expires.Add(time.Second)))
}

func TestDataDirectoryAndMountPointMustBeApart(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	must(t, os.Mkdir(c.dir+"/real", 0o755))
	must(t, os.Symlink("real", c.dir+"/link"))
	must(t, os.Symlink("unmade", c.dir+"/dangling"))
	for _, bad := range []struct{ mount, data, want string }{
		{"m", "m/data", "inside the mount point"},
		{"m", "./m", "inside the mount point"},
		{"real", "link/deep/data", "inside the mount point"},
		{"link", "real/data", "inside the mount point"},
		{"unmade", "dangling/data", "inside the mount point"},
		{"d/mount", "d", "inside the data directory"},
		{"link/mount", "real", "inside the data directory"},
	} {
		n := c.node()
		n.mount, n.data = bad.mount, bad.data
		wantText(t, n.refuses(), bad.want)
	}
	for _, name := range []string{"m", "d", "real/data", "real/deep", "real/mount", "unmade/data"} {
		wantAbsent(t, filepath.Join(c.dir, name))
	}
}

func TestWhatIsInUseIsRefused(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	first := c.add()
	writeFile(t, first.path("f"), []byte("kept"))

	sameData := c.node()
	sameData.data = first.data
	wantText(t, sameData.refuses(), "in use by another fluidfs", "--data")

	sameMount := c.node()
	sameMount.mount = first.mount
	wantText(t, sameMount.refuses(), "already mounted")

	wantText(t, c.node().refuses("--listen", first.status().Nodes[0].Address), "port is in use", "--listen")

	first.ctl("sync")
	wantFile(t, first.path("f"), []byte("kept"))
}

func TestStrangeDataDirectoriesAreLeftUntouched(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	for _, strange := range []struct{ file, content, want string }{
		{"thesis.tex", "my only copy", "not FluidFS's"},
		{"identity.json", `{"format": 2, "name": {"given": "n"}}`, "upgrade FluidFS"},
		{"identity.json", `{"format": 1, "sta`, "damaged"},
	} {
		n := c.node()
		must(t, os.Mkdir(n.data, 0o755))
		writeFile(t, filepath.Join(n.data, strange.file), []byte(strange.content))
		before := survey(t, n.data)
		wantText(t, n.refuses(), n.data, strange.want)
		if after := survey(t, n.data); !maps.Equal(before, after) {
			t.Errorf("the directory went from %v to %v", before, after)
		}
	}
}

func TestBadFlagsAreRefused(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	for _, bad := range [][3]string{
		{"--consistency", "causal", "strong or eventual"},
		{"--only", "/a", "for edges"},
		{"--web", "7490", "not HOST:PORT"},
		{"--cache-size", "plenty", "such as 512MiB"},
		{"--cache-size", "16", "1 MiB or more"},
		{"--upload-limit", "100", "16 KiB or more"},
		{"--download-limit", "fast", "such as 512MiB"},
		{"--timeout", "-1s", "1s or more"},
		{"--name", "a/b", "letters and digits"},
		{"--site", "\x1b[2J", `"\x1b[2J"`},
		{"--listen", "7410", "HOST:PORT"},
		{"--advertise", "0.0.0.0:7410", "can dial"},
		{"--join", "", "fluidctl invite"},
	} {
		n := c.node()
		wantText(t, n.refuses(bad[0], bad[1]), bad[0], bad[2])
		wantAbsent(t, filepath.Join(n.data, "identity.json"))
	}
}

func TestVariablesStandForFlags(t *testing.T) {
	t.Parallel()
	n := newCluster(t).node("--consistency", "strong", "--web", "off")
	n.env = []string{"FLUIDFS_SITE=tokyo", "FLUIDFS_NAME=overridden", "FLUIDFS_JSON=true"}
	n.start()
	wantText(t, n.ctl("status"), `"site": "tokyo"`, `"name": "n1"`)
}

// The token outlasts every refusal, so none of them can have used it.
func TestAStartThatFailsDoesNotCostTheToken(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	first := c.add()
	n := c.node("--join", first.invite())
	good := *n
	refused := func(want string, flags ...string) {
		t.Helper()
		wantText(t, n.refuses(flags...), want)
		n.mount, n.data = good.mount, good.data
	}

	busy, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer busy.Close()
	refused("port is in use", "--listen", busy.Addr().String())

	n.data = n.path("data")
	refused("inside the mount point")
	n.data = first.data
	refused("in use")
	n.mount = first.logFile
	refused("mount point")
	n.data = filepath.Join(c.dir, "other.data")
	refused("choose a different --name", "--name", first.name)

	n.start()
	c.settle()
}

func TestBadTokensAreRefused(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	first := c.add()
	shortLived, used := first.invite("--ttl", "1s"), first.invite()
	second := c.node("--join", used)
	second.start()

	n := c.node()
	fresh := first.invite()
	wantText(t, n.refuses("--join", "hello"), "not a join token", "fluidctl invite")
	wantText(t, n.refuses("--join", fresh[:len(fresh)-3]), "mistyped")
	wantText(t, n.refuses("--join", fresh[:10]+strings.ToUpper(fresh[10:])), "mistyped")
	wantAbsent(t, n.data)
	wantText(t, n.refuses("--join", used), "already been used", "fluidctl invite")
	waitOut(t, shortLived)
	wantText(t, n.refuses("--join", shortLived), "expired", "fluidctl invite")

	// It does not quietly become a cluster of its own, and a good token still works.
	wantText(t, n.refuses(), "not finished joining")
	n.start("--join", fresh+"\n")
	c.settle()

	// A member may keep its used token in its command line, but not a stranger's.
	second.stop()
	stranger := newCluster(t).add().invite()
	wantText(t, second.refuses("--join", stranger), "another cluster")
	second.start()
	c.settle()
}

func TestJoiningAClusterThatIsDown(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	first := c.add()
	n := c.node("--join", first.invite())
	first.stop()
	wantText(t, n.refuses(), "cannot reach the cluster")
	first.start()
	n.start()
	c.settle()
}

func TestWithoutFUSE(t *testing.T) {
	if !inPrivateMounts(t) {
		return
	}
	n := newCluster(t).node()
	replaceDevices(t, "null")
	wantText(t, n.refuses(), "/dev/fuse", "modprobe fuse")
	wantAbsent(t, n.data)

	n.mount = ""
	n.start()
	n.stop()
}

func TestWithoutFusermount(t *testing.T) {
	if !inPrivateMounts(t) {
		return
	}
	c := newCluster(t)
	n := c.node().unprivileged()
	replaceDevices(t, "null", "fuse")
	n.env = []string{"PATH=" + c.dir}
	if _, err := os.Stat("/bin/fusermount3"); err == nil { // it is looked for there too
		blank := filepath.Join(c.dir, "blank")
		writeFile(t, blank, nil)
		must(t, unix.Mount(blank, "/bin/fusermount3", "", unix.MS_BIND, ""))
	}
	wantText(t, n.refuses(), "fusermount3", "install")
	wantAbsent(t, n.data)
}
