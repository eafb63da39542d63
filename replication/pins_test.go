package replication

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

// withEdge runs a test on one voter, and a node that only caches and pins.
func withEdge(t *testing.T, test func(t *testing.T, c *cluster, core, edge *node)) {
	simulate(t, 1, 1, func(t *testing.T, c *cluster, n []*node) { test(t, c, n[0], n[1]) })
}

func (n *node) pin(name string) {
	n.c.t.Helper()
	must(n.c.t, n.Pin(n.c.t.Context(), name, nil))
}

func (n *node) wantPins(want ...string) {
	n.c.t.Helper()
	if got := n.Pins(); !slices.Equal(got, want) {
		n.c.t.Fatalf("the pins are %q, want %q", got, want)
	}
}

func wantAdvice(t *testing.T, err error, advice string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(err), advice) {
		t.Fatalf("got error %v, want one with %q", err, advice)
	}
}

func TestPinBringsATreeHere(t *testing.T) {
	withEdge(t, func(t *testing.T, c *cluster, core, edge *node) {
		a, b, outside := mixed("a"), mixed("b"), []byte("outside")
		c.mkdir("/d")
		c.mkdir("/d/e")
		core.write("/d/a", a...)
		core.write("/d/e/b", b...)
		core.write("/outside", outside)
		var done, total int64
		wantTraffic(t, edge.traffic(func() {
			must(t, edge.Pin(t.Context(), "d/", func(doneBytes, totalBytes int64) { done, total = doneBytes, totalBytes }))
		}), size(a)+size(b))
		if done != total || total != size(a)+size(b) {
			t.Fatalf("progress ended at %d of %d bytes", done, total)
		}
		edge.wantDurable(blobstore.Pinned, slices.Concat(a, b)...)
		edge.wantAbsent(outside)
		edge.pin("/d")
		edge.wantPins("/d")
		wantError(t, edge.Pin(t.Context(), "/nothing", nil), meta.ErrNotFound)
	})
}

func TestAPinFollowsChangesAndRenames(t *testing.T) {
	withEdge(t, func(t *testing.T, c *cluster, core, edge *node) {
		p := noise("a", 6, kib)
		c.mkdir("/d")
		c.mkdir("/other")
		core.write("/d/a", p[0])
		core.write("/other/b", p[1])
		edge.pin("/d")
		core.write("/d/a", p[0], p[2])
		core.write("/d/new", p[3])
		settle()
		edge.want(blobstore.Pinned, p[0], p[2], p[3])
		edge.wantAbsent(p[1])

		c.rename("/other", "/d/moved")
		c.rename("/d", "/e")
		c.mkdir("/d")
		core.write("/d/stranger", p[4])
		settle()
		edge.want(blobstore.Pinned, p[1])
		edge.wantAbsent(p[4])

		edge.cutPower()
		core.write("/e/moved/b", p[5])
		edge.start()
		settle()
		edge.want(blobstore.Pinned, p[5])
		edge.wantPins("/e")
		must(t, edge.Unpin("/e"))
		edge.wantPins()
	})
}

func TestAPinnedFileSurvivesItsEditors(t *testing.T) {
	withEdge(t, func(_ *testing.T, c *cluster, core, edge *node) {
		core.write("/a", []byte("first"))
		edge.pin("/a")
		for i, save := range []func([]byte){
			func(content []byte) {
				core.write("/a.tmp", content)
				settle()
				c.rename("/a.tmp", "/a")
			},
			func(content []byte) {
				c.remove("/a")
				settle()
				core.write("/a", content)
			},
			func(content []byte) {
				c.rename("/a", "/a~")
				settle()
				core.write("/a", content)
				settle()
				edge.wantPins("/a", "/a~")
				c.remove("/a~")
			},
		} {
			content := fmt.Append(nil, "version ", i)
			save(content)
			settle()
			edge.want(blobstore.Pinned, content)
			edge.wantPins("/a")
		}
	})
}

func TestAPinnedFileGoesBackToOldContent(t *testing.T) {
	withEdge(t, func(t *testing.T, _ *cluster, core, edge *node) {
		p := noise("a", 2, kib)
		core.write("/a")
		core.write("/b")
		edge.pin("/a")
		edge.pin("/b")
		core.write("/a", p[0])
		settle()
		edge.port.silent.Store(true)
		core.write("/a", p[1])
		must(t, edge.Unpin("/b")) // which takes the mark from the first version
		core.write("/a", p[0])
		edge.port.silent.Store(false)
		time.Sleep(2 * maxRetryPause)
		edge.want(blobstore.Pinned, p[0])
	})
}

func TestUnpinKeepsWhatAnotherPinShares(t *testing.T) {
	withEdge(t, func(t *testing.T, c *cluster, core, edge *node) {
		shared, own := mixed("shared"), noise("own", 2, kib)
		c.mkdir("/d")
		core.write("/d/a", append(shared, own[0])...)
		core.write("/b", append(shared, own[1])...)
		edge.pin("/d")
		edge.pin("/b")
		wantAdvice(t, edge.Unpin("/d/a"), `a part of "/d"`)
		must(t, edge.Unpin("/d"))
		wantAdvice(t, edge.Unpin("/d"), "not pinned")
		edge.want(0, own[0])
		edge.want(blobstore.Pinned, append(shared, own[1])...)

		c.remove("/b")
		must(t, edge.Unpin("/b"))
		edge.want(0, shared...)
	})
}

func TestUnpinSurvivesAPowerLossAtEverySync(t *testing.T) {
	withEdge(t, func(t *testing.T, _ *cluster, core, edge *node) {
		kept := noise("kept", 12, 400*kib) // more than the cache would keep
		core.write("/kept", kept...)
		core.write("/freed", []byte("freed"))
		edge.pin("/kept")
		edge.pin("/freed")
		core.halt()
		for _, restart := range edge.powerLosses(func() { must(t, edge.Unpin("/freed")) }) {
			restart()
			settle()
			edge.want(blobstore.Pinned, kept...)
		}
	})
}

func TestMarksAreNotRebuiltFromAnOldReplica(t *testing.T) {
	withEdge(t, func(t *testing.T, c *cluster, core, edge *node) {
		old, current := []byte("old"), []byte("current")
		core.write("/a", old)
		core.write("/b")
		edge.pin("/a")
		edge.pin("/b")
		before := c.top.state
		core.write("/a", current)
		settle()
		edge.halt()
		c.top.replica.Advance(snapshot{before})
		edge.start()
		must(t, edge.Unpin("/b"))
		settle()
		edge.want(blobstore.Pinned, current)
		c.top.replica.Advance(snapshot{c.top.state})
		settle()
		edge.want(blobstore.Pinned, current)
		edge.want(0, old)
	})
}

func TestSupersededContentLosesItsPin(t *testing.T) {
	withEdge(t, func(t *testing.T, _ *cluster, core, edge *node) {
		versions := noise("a", 10, 400*kib)
		core.write("/a")
		edge.pin("/a")
		for _, version := range versions {
			core.write("/a", version)
			settle()
			edge.want(blobstore.Pinned, version)
			if pinned := edge.store.Usage().PinnedBytes; pinned > 2*mib {
				t.Fatalf("%d bytes are pinned for a file of %d", pinned, len(version))
			}
		}
	})
}

func TestAPinThatFailsIsFilledInTheBackground(t *testing.T) {
	withEdge(t, func(t *testing.T, _ *cluster, core, edge *node) {
		a, b := mixed("a"), mixed("b")
		core.write("/a", a...)
		core.write("/b", b...)
		settle()
		core.halt()
		wantError(t, edge.Pin(t.Context(), "/a", nil), ErrUnreachable)
		core.start()
		time.Sleep(maxRetryPause)
		edge.want(blobstore.Pinned, a...)

		edge.disk.SetCapacity(8 * mib)
		wantError(t, edge.Pin(t.Context(), "/b", nil), syscall.ENOSPC)
		edge.disk.SetCapacity(1 << 30)
		edge.cutPower()
		edge.start()
		settle()
		edge.want(blobstore.Pinned, b...)
	})
}

func TestUnpinEndsAPinThatIsStillFilling(t *testing.T) {
	withEdge(t, func(t *testing.T, _ *cluster, core, edge *node) {
		core.write("/a", mixed("a")...)
		core.port.silent.Store(true)
		pinned := make(chan error)
		go func() { pinned <- edge.Pin(context.Background(), "/a", nil) }()
		time.Sleep(time.Second)
		must(t, edge.Unpin("/a"))
		wantError(t, <-pinned, errUnpinned)
	})
}

func TestEvict(t *testing.T) {
	withEdge(t, func(t *testing.T, c *cluster, core, edge *node) {
		cached, p := mixed("cached"), noise("a", 4, kib)
		pinned, unsent, movedOut, outside := p[0], p[1], p[2], p[3]
		c.mkdir("/d")
		c.mkdir("/d/pinned")
		core.write("/d/cached", append(cached, unsent)...)
		core.write("/d/pinned/a", pinned)
		core.write("/d/pinned/b", movedOut)
		core.write("/outside", outside)
		edge.pin("/d/pinned")
		c.rename("/d/pinned/b", "/d/b")
		edge.wantRead(append(cached, outside)...)
		edge.put(unsent)

		_, err := edge.Evict(t.Context(), "/d/pinned/a")
		wantAdvice(t, err, `unpin "/d/pinned"`)
		_, err = core.Evict(t.Context(), "/d")
		wantAdvice(t, err, "durable copies")
		core.want(blobstore.Held, cached...)
		if freed, err := edge.Evict(t.Context(), "/d"); err != nil || freed < size(cached) {
			t.Fatalf("freed %d bytes, with error %v", freed, err)
		}
		edge.wantAbsent(append(cached, movedOut)...)
		edge.want(blobstore.Pinned, pinned)
		edge.want(blobstore.Unsent, unsent)
		edge.want(0, outside)
		edge.wantRead(cached...)
	})
}

func TestLocate(t *testing.T) {
	simulate(t, 3, 2, func(t *testing.T, c *cluster, n []*node) {
		a, b := noise("a", 1100, 64), noise("b", 1, chunk.MinBytes)
		c.mkdir("/d")
		n[0].write("/d/a", a...)
		n[0].write("/d/b", b...)
		n[3].pin("/d/b")
		settle()
		n[2].halt()
		all := size(a) + size(b)
		want := Placement{Files: 2, Bytes: all, LocalBytes: size(b), Copies: []Copy{
			{1, all, true}, {2, all, true}, {3, 0, false}, {4, size(b), true},
		}}
		if got, err := n[3].Locate(t.Context(), "/d"); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v with error %v, want %+v", got, err, want)
		}
		if got, err := n[3].Locate(t.Context(), "/d/b"); err != nil || !got.Pinned {
			t.Fatalf("got %+v with error %v, want it pinned", got, err)
		}
	})
}
