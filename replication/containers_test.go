package replication

import (
	"context"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

func on(voters ...ident.Node) Members { return Members{Voters: voters, Holders: voters} }

// charter makes a container's log, which is empty and has no name yet.
func (c *cluster) charter(name string, m Members) (*log, meta.Charter) {
	l := c.newLog(slices.Max(c.forest.Containers()) + 1)
	c.assign(l, m)
	for _, n := range c.nodes {
		if n.stop != nil {
			n.in(l)
		}
	}
	return l, meta.Charter{Container: l.id, Mode: 0o755, Dir: c.parent(name), Name: path.Base(name)}
}

func (c *cluster) container(name string, m Members) *log {
	l, charter := c.charter(name, m)
	l.begin(charter.Genesis(time.Now()))
	c.logOf(name).commit(nil, charter.Graft())
	return l
}

func TestEachContainerHasItsOwnHolders(t *testing.T) {
	simulate(t, 1, 3, func(t *testing.T, c *cluster, n []*node) {
		top, inner := mixed("top"), mixed("inner")
		l := c.container("/c", on(2, 3))
		wantTraffic(t, n[0].traffic(func() {
			n[3].write("/c/a", inner...)
			settle()
		}), 0)
		n[3].write("/a", top...)
		settle()
		n[0].wantAbsent(inner...)
		n[0].wantDurable(blobstore.Held, top...)
		for _, holder := range n[1:3] {
			holder.wantAbsent(top...)
			holder.wantDurable(blobstore.Held, inner...)
			holder.wantCaughtUp(true)
		}

		n[0].in(l).wantRead(inner...)
		if freed, err := n[0].Evict(t.Context(), "/"); err != nil || freed < size(inner) {
			t.Fatalf("freed %d bytes, with error %v", freed, err)
		}
		n[0].wantAbsent(inner...)
		n[0].want(blobstore.Held, top...)
		want := []Copy{{1, size(top), true}, {2, size(inner), true}, {3, size(inner), true}}
		if got, err := n[0].Locate(t.Context(), "/"); err != nil || got.Files != 2 || !slices.Equal(got.Copies[:3], want) {
			t.Fatalf("got %+v with error %v", got, err)
		}
	})
}

func TestIdleContainersAreLeftAlone(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, c *cluster, n []*node) {
		l := c.container("/c", on(1))
		n[1].write("/c/a", []byte("a"))
		n[1].pin("/")
		time.Sleep(2 * saveInterval)
		before := l.asked.Load()
		n[1].write("/b", []byte("b"))
		time.Sleep(time.Minute)
		if asked := l.asked.Load() - before; asked > 0 {
			t.Fatalf("its members were asked for %d times", asked)
		}
	})
}

func TestADetachedContainerIsForgotten(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, c *cluster, n []*node) {
		orphan := []byte("orphan")
		l := c.container("/c", on(1))
		n[1].write("/c/a", []byte("a"))
		n[1].in(l).put(orphan)
		n[0].halt()
		c.assign(l, on(1, 2))
		n[0].start()
		time.Sleep(2 * saveInterval)
		for range 2 {
			must(t, n[1].Detach(l.id))
		}
		n[1].want(0, orphan)
		n[0].write("/c/b", []byte("b"))
		time.Sleep(2 * saveInterval)
		names, err := n[1].config.Disk.List(".")
		if err != nil || slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, "2.") }) {
			t.Fatalf("the files are %q, with error %v", names, err)
		}
	})
}

func TestBlobsFollowAMoveThereAndBack(t *testing.T) {
	simulate(t, 1, 3, func(t *testing.T, c *cluster, n []*node) {
		superseded, current, meanwhile := mixed("superseded"), mixed("current"), mixed("meanwhile")
		n[0].write("/a", superseded...)
		n[0].write("/a", current...)
		time.Sleep(2 * saveInterval)
		n[1].halt()
		c.assign(c.top, on(2, 3))
		n[3].wantRead(current...) // perhaps before any holder has them
		n[1].start()
		n[1].wantCaughtUp(false)
		settle()
		n[1].wantDurable(blobstore.Held, slices.Concat(superseded, current)...)
		n[1].write("/b", meanwhile...)
		settle()
		n[0].wantAbsent(meanwhile...)
		n[0].want(blobstore.Held, current...)
		n[0].wantCaughtUp(true)

		wantTraffic(t, n[0].traffic(func() {
			c.assign(c.top, on(1))
			n[0].wantCaughtUp(false)
			time.Sleep(time.Second)
		}), size(meanwhile))
		n[0].wantCaughtUp(true)
		n[0].wantDurable(blobstore.Held, meanwhile...)
	})
}

func TestCaughtUpAllowsNoLag(t *testing.T) {
	simulate(t, 3, 0, func(t *testing.T, _ *cluster, n []*node) {
		n[0].write("/a", []byte("a"))
		time.Sleep(pollInterval / 2)
		if n[0].wantCaughtUp(false); n[0].Standing() != KeepingUp {
			t.Fatal("it is not keeping up with its own write")
		}
	})
}

func TestLostOnlyWhenEveryCoreNodeHasAnswered(t *testing.T) {
	simulate(t, 1, 2, func(t *testing.T, c *cluster, n []*node) {
		piece := noise("a", 1, kib)[0]
		r := n[0].write("/a", piece)
		n[0].halt()
		c.assign(c.top, on(2))
		_, err := n[2].Get(t.Context(), chunk.Sum(piece))
		wantError(t, err, ErrUnreachable)
		for _, writer := range n[1:] {
			_, err = writer.secure(r)
			wantError(t, err, context.DeadlineExceeded)
		}
		n[1].wantCaughtUp(false)
		n[0].rot(piece)
		n[0].start()
		settle()
		_, err = n[2].Get(t.Context(), chunk.Sum(piece))
		wantError(t, err, ErrLost)
	})
}

func TestSecureBringsBlobsFromAnotherContainer(t *testing.T) {
	simulate(t, 1, 3, func(t *testing.T, c *cluster, n []*node) {
		pieces := append(noise("large", 12, 400*kib), noise("small", 3*maxRelayed, kib)...) // more than a cache
		r := n[0].write("/a", pieces...)
		l := c.container("/c", on(2, 3))
		n[3].disk.SetCapacity(mib) // nor need they fit on the way
		wantHolders(t, n[3].in(l), r, 2, 3)
		n[1].wantDurable(blobstore.Held, pieces...)
		n[2].wantDurable(blobstore.Held, pieces...)
	})
}

func TestSecureFollowsAMove(t *testing.T) {
	simulate(t, 1, 3, func(t *testing.T, c *cluster, n []*node) {
		pieces := mixed("a")
		n[0].halt()
		r := n[3].put(pieces...)
		time.AfterFunc(time.Second, func() { c.assign(c.top, on(2, 3)) })
		wantHolders(t, n[3], r, 2, 3)
		n[2].wantDurable(blobstore.Held, pieces...)
	})
}

func TestAnUnsentBlobWaitsForEveryContainerThatWroteIt(t *testing.T) {
	simulate(t, 1, 2, func(t *testing.T, c *cluster, n []*node) {
		edge, shared, waiting, orphan := n[2], []byte("shared"), []byte("waiting"), []byte("orphan")
		l := c.container("/c", on(2))
		r := edge.put(shared)
		edge.in(l).put(shared)
		wantHolders(t, edge, r, 1)
		edge.want(blobstore.Unsent, shared)
		wantHolders(t, edge.in(l), r, 2)
		edge.want(0, shared)

		edge.put(orphan)
		r = edge.in(l).put(waiting)
		must(t, edge.Sync())
		edge.cutPower()
		edge.start()
		must(t, edge.ReleaseUnsent())
		edge.want(blobstore.Unsent, waiting)
		wantHolders(t, edge.in(l), r, 2)
		edge.want(0, waiting)
		must(t, edge.in(l).ReleaseUnsent())
		edge.want(0, orphan)
	})
}
