package integration

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

func TestPinUnpinAndEvict(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	core, edge := c.add(), c.addEdge("--consistency", "strong")
	const dir = "photos\xff\x1b[2J"
	first, second := noise(1, 3*mib), noise(2, 2*mib)
	must(t, os.Mkdir(core.path(dir), 0o755))
	writeFile(t, core.path(dir, "first"), first)
	must(t, os.Symlink(dir, core.path("link")))
	wantLocal(t, edge, dir, 0)

	// The path is relative to where fluidctl runs, and goes through a link.
	if stdout, stderr, err := edge.tryCtl("pin", edge.name+"/link"); err != nil || stdout+stderr != "" {
		t.Fatalf("away from a terminal pin should be silent, but gives %v and %q", err, stdout+stderr)
	}
	p := edge.placement(dir)
	whole := control.Copy{Node: core.name, Site: core.name, Up: true, Bytes: 3 * mib}
	if !p.Pinned || p.Files != 1 || p.Bytes != 3*mib || p.LocalBytes != p.Bytes || !slices.Contains(p.Copies, whole) {
		t.Errorf("once pinned, the placement is %+v", p)
	}
	wantText(t, edge.ctl("status"), `photos\xff\x1b[2J`)
	wantText(t, edge.ctlRefuses("evict", edge.path(dir, "first")), "unpin")

	// A pin outlasts a crash, and covers what comes later.
	edge.kill()
	edge.start()
	writeFile(t, core.path(dir, "second"), second)
	eventually(t, "the new file is local", func() bool { return edge.placement(dir).LocalBytes == 5*mib })
	if pins := edge.status().Pins; !slices.Equal(pins, []control.Path{"/" + dir}) {
		t.Errorf("the pins are %q", pins)
	}

	edge.ctl("unpin", edge.path(dir))
	if freed := ctlJSON[control.Eviction](edge, "evict", edge.path(dir)).FreedBytes; freed < 5*mib {
		t.Errorf("evict freed %d bytes, want at least %d", freed, 5*mib)
	}
	wantLocal(t, edge, dir, 0)
	wantFile(t, edge.path(dir, "first"), first)
	wantLocal(t, edge, dir+"/first", len(first))

	// The cluster's durable copies are not a cache.
	core.ctlRefuses("evict", core.path(dir))
	wantLocal(t, core, dir, 5*mib)
}

func TestBadPathsAreRefused(t *testing.T) {
	t.Parallel()
	n := newCluster(t).add()
	for _, command := range []string{"status", "pin", "unpin", "evict"} {
		wantText(t, n.ctlRefuses(command, n.data), "not inside this node's mount")
		if text := n.ctlRefuses(command, n.path("absent\x1b")); strings.Contains(text, "\x1b") || !strings.Contains(text, `absent\x1b`) {
			t.Errorf("%s says %q, want the name, escaped", command, text)
		}
	}
	wantText(t, n.ctlRefuses("pin"), "usage: fluidctl pin PATH")
	wantText(t, n.ctlRefuses("invite", "--ttl", "0s"), "--ttl")
}

func TestTheCacheKeepsToItsSize(t *testing.T) {
	t.Parallel()
	const cacheBytes, fileBytes, files = 8 * mib, 4 * mib, 10
	c := newCluster(t)
	core, edge := c.add(), c.addEdge("--consistency", "strong", "--cache-size", "8MiB")
	for i := range files {
		writeFile(t, core.path(fmt.Sprint(i)), noise(byte(i), fileBytes))
	}
	edge.ctl("pin", edge.path("0"))
	for i := range files {
		wantFile(t, edge.path(fmt.Sprint(i)), noise(byte(i), fileBytes))
	}
	writeFile(t, edge.path("own"), noise(files, 3*fileBytes))
	edge.ctl("sync")

	eventually(t, "the packs hold no more than the cache and the pin", func() bool {
		packs, _ := os.ReadDir(edge.data + "/packs")
		var totalBytes int64
		for _, pack := range packs {
			if info, err := pack.Info(); err == nil {
				totalBytes += info.Size()
			}
		}
		return fileBytes <= totalBytes && totalBytes <= cacheBytes+fileBytes+mib/4
	})
	if space := edge.status().Space; space.CachedBytes > cacheBytes || space.PinnedBytes < fileBytes {
		t.Errorf("the edge's space is %+v", space)
	}
	wantLocal(t, edge, "0", fileBytes)
	wantFile(t, core.path("own"), noise(files, 3*fileBytes))
}

// This runs alone. A child that another test starts closes its copy of the file
// being written, which publishes it half-way and so cuts it in other places.
func TestStatusShowsWorkAndSpace(t *testing.T) {
	n := newCluster(t).add()
	data := noise(1, 4*mib)
	writeFile(t, n.path("original"), data)
	writeFile(t, n.path("copy"), data)
	writeFile(t, n.path("text"), []byte(strings.Repeat("fluid fs", mib/8)))
	n.ctl("sync")
	status := n.status()
	if s := status.Space; s.FileBytes != 9*mib || s.StoredBytes < 4*mib || s.SavedBytes < 4*mib+mib/2 || s.SavedBytes > 5*mib {
		t.Errorf("the space is %+v", s)
	}
	if work := status.Nodes[0].Uncommitted; work != (control.Work{}) {
		t.Errorf("after sync, %+v is uncommitted", work)
	}
}
