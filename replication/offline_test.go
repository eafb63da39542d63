package replication

import (
	"context"
	"path"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

// wantOffline checks how long a call takes, in simulated time, to fail.
func wantOffline(t *testing.T, within time.Duration, call func() error) {
	t.Helper()
	start := time.Now()
	wantError(t, call(), ErrOffline)
	if took := time.Since(start); took > within {
		t.Fatalf("it took %v, want at most %v", took, within)
	}
}

func TestAnEventualReadDoesNotWaitForTheNetwork(t *testing.T) {
	simulate(t, 2, 1, func(t *testing.T, _ *cluster, n []*node) {
		edge, p := n[2], noise("a", 2, kib)
		n[0].write("/f", p...)
		edge.halt()
		edge.configure = eventual
		edge.start()
		edge.wantRead(p[0]) // before its links are up
		settle()

		read := func() error { return edge.ReadAt(t.Context(), chunk.Sum(p[1]), make([]byte, 1), 0) }
		edge.port.silent.Store(true)
		wantOffline(t, 5*time.Second, read)
		settle()
		wantOffline(t, 0, read)
		wantOffline(t, 0, func() error { return edge.Pin(t.Context(), "/f", nil) })
		edge.wantRead(p[0])

		edge.port.silent.Store(false)
		time.Sleep(maxRetryPause)
		edge.want(blobstore.Pinned, p...)
	})
}

func TestANeighbourStandsInForTheCore(t *testing.T) {
	withEdges(t, func(t *testing.T, c *cluster, core, a, b *node) {
		read, pinned, later, nowhere := noise("read", 2, kib), noise("pinned", 40, kib), noise("later", 1, kib), noise("nowhere", 1, kib)
		c.mkdir("/d")
		a.write("/read", read...)
		a.write("/d/pinned", pinned...)
		core.write("/nowhere", nowhere...)
		r := a.put(later...)
		c.create("/d/later", meta.TypeRegular)
		core.halt()
		settle()
		b.wantRead(read...)
		b.pin("/d")
		b.want(blobstore.Pinned, pinned...)
		wantOffline(t, 0, func() error { return b.ReadAt(t.Context(), chunk.Sum(nowhere[0]), nil, 0) })

		a.halt()
		c.top.commit(nil, &meta.Write{Ino: c.inode("/d/later").Ino, Recipe: r, Replaces: true})
		time.Sleep(maxRetryPause)
		a.start()
		time.Sleep(3 * offlinePatience)
		b.want(blobstore.Pinned, later...)
	})
}

func TestWritingOfflineNeitherWaitsNorPilesUp(t *testing.T) {
	withEdge(t, func(t *testing.T, c *cluster, core, edge *node) {
		edge.uploadLimit = 256 * kib // which makes the bound on the backlog small
		edge.restart(eventual)
		edge.port.silent.Store(true)
		start, sender := time.Now(), edge.peer(core.id).sender
		r := edge.put(noise("a", 4, chunk.MinBytes)...)
		if took, backlog := time.Since(start), sender.backlogBytes(); took > 0 || backlog > mib {
			t.Fatalf("the write took %v, and left a backlog of %d bytes", took, backlog)
		}

		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		secured := make(chan error, 1)
		go func() {
			_, err := edge.Secure(ctx, []Need{{Recipe: r}}, nil)
			secured <- err
		}()
		time.Sleep(2 * time.Minute)
		before := c.top.asked.Load()
		time.Sleep(time.Minute)
		if looks, backlog := c.top.asked.Load()-before, sender.backlogBytes(); looks > 60 || backlog > 0 {
			t.Fatalf("Secure looked %d times in a minute, with a backlog of %d bytes", looks, backlog)
		}
		edge.port.silent.Store(false)
		must(t, <-secured)
	})
}

// tentative makes a node eventual, with a view of the top container that is a fork of
// the committed state. It returns a cluster whose changes go to that view.
func (n *node) tentative() *cluster {
	view := &cluster{t: n.c.t, forest: meta.NewForest()}
	view.top = view.newLog(ident.Top)
	view.top.seq, view.top.index, view.top.lastIno = n.c.top.seq, n.c.top.index, n.c.top.lastIno
	view.top.change(func(next *kv.Overlay) error {
		n.c.top.state.CopyTo(next)
		return nil
	})
	n.restart(func(c *Config) { c.Eventual, c.View = true, view.forest.Read })
	return view
}

func TestWhatIsMovedUnderAPinOfflineStays(t *testing.T) {
	withEdge(t, func(t *testing.T, c *cluster, core, edge *node) {
		p := noise("a", 5, kib)
		moved, absent, outside, drowned, pinnedLater := p[0], p[1], p[2], p[3], p[4]
		c.mkdir("/pinned")
		c.mkdir("/d")
		core.write("/d/f", moved, absent)
		core.write("/outside", outside)
		core.write("/drowned", drowned)
		core.write("/later", pinnedLater)
		view := edge.tentative()
		edge.pin("/pinned")
		edge.wantRead(moved, outside, drowned, pinnedLater)
		core.halt()
		settle()
		move := func(from, dir string) meta.Ino {
			to := path.Join(dir, path.Base(from))
			view.rename(from, to)
			return view.inode(to).Ino
		}

		edge.Moved(move("/d", "/pinned"))
		must(t, edge.evict(func() error {
			_, err := edge.store.Drop([]chunk.Hash{chunk.Sum(moved), chunk.Sum(outside)})
			return err
		}))
		edge.want(blobstore.Pinned, moved)
		edge.wantAbsent(outside)
		_, err := edge.Evict(t.Context(), "/pinned/d/f")
		wantAdvice(t, err, `unpin "/pinned"`)

		view.mkdir("/new")
		move("/later", "/new")
		edge.pin("/new")
		edge.wantPins("/new", "/pinned")
		for i := range meta.Ino(maxMoves) {
			edge.Moved(view.top.lastIno + 1 + i)
		}
		edge.Moved(move("/drowned", "/pinned"))
		edge.flush()
		edge.want(blobstore.Pinned, moved, drowned, pinnedLater)

		core.start()
		time.Sleep(maxRetryPause)
		edge.want(blobstore.Pinned, absent)
	})
}

func TestAWriteUnderAPinIsPinnedBeforeItIsReleased(t *testing.T) {
	withEdge(t, func(t *testing.T, c *cluster, core, edge *node) {
		c.mkdir("/d")
		c.create("/d/f", meta.TypeRegular)
		edge.tentative() // a view that trails the log
		edge.pin("/d")
		core.halt()
		pieces := noise("more than the cache", 5, mib)
		r := edge.put(pieces...)
		op := edge.issue(1, Need{Recipe: r})
		c.top.commit(nil, &meta.Write{Ino: c.inode("/d/f").Ino, Recipe: r, Replaces: true})
		c.top.pass(op)
		settle()
		edge.want(blobstore.Pinned, pieces...)
		must(t, edge.rebuildMarks())
		edge.want(blobstore.Pinned, pieces...)
	})
}

func TestAPinPassesOverAContainerThatIsNotFollowed(t *testing.T) {
	withEdge(t, func(t *testing.T, c *cluster, core, edge *node) {
		p := noise("a", 2, kib)
		c.mkdir("/d")
		core.write("/d/f", p[0])
		once := c.container("/d/once", on(1))
		core.write("/d/once/f", p[1])
		never, charter := c.charter("/d/never", on(1))
		c.top.commit(nil, charter.Graft())
		edge.restart(func(c *Config) { c.Follows = func(id ident.Container) bool { return id != never.id && id != once.id } })
		edge.pin("/d")
		edge.want(blobstore.Pinned, p[0])
		edge.wantAbsent(p[1])
		must(t, edge.Unpin("/d"))
		_, err := edge.Evict(t.Context(), "/d")
		must(t, err)
		edge.wantAbsent(p[0])
		_, err = edge.Stranded(t.Context(), core.id)
		wantAdvice(t, err, "on a core node")
	})
}
