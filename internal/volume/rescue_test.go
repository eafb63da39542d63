package volume

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/fluidfs/fluidfs/meta"
)

// strand leaves an offline node with work in /x, which is then removed.
func strand(core, edge *node) {
	core.found("x")
	_, err := core.Create(ctx, meta.Create{Dir: meta.TopOf(x), Name: "old", Mode: meta.TypeDir | 0o700, UID: 7})
	core.w.check(err)
	core.create("x/old/edited", "1")
	edge.leave()
	edge.set(func() { edge.unaware = true })
	edge.append("x/old/edited", "2")
	edge.makeDir("x/d")
	edge.makeDir("x/empty")
	edge.create("x/d/f", "old")
	edge.create("x/tmp", "saved")
	edge.w.check(edge.rename("x/tmp", "x/d/f"))
	edge.create("x/scrap", "3")
	edge.unlink("x/scrap")
	edge.w.check(edge.SyncDir(ctx, meta.TopOf(x)))
	core.unlink("x/old/edited")
	core.unlink("x/old")
	core.dissolve(x)
}

var rescued = []string{
	"rescued-x-n2=/", "rescued-x-n2/d=/", "rescued-x-n2/d/f=saved", "rescued-x-n2/empty=/",
	"rescued-x-n2/old=/", "rescued-x-n2/old/edited=12",
}

func TestWorkInARemovedContainerIsRescued(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		strand(core, edge)
		edge.set(func() { edge.unaware = false })
		edge.reconnect()
		w.wantErr(edge.Sync(ctx), ErrRescued)
		core.wantTree(rescued...)
		if n := core.stat("rescued-x-n2/old"); n.Mode != meta.TypeDir|0o700 || n.UID != 7 {
			t.Errorf("a private directory has the mode %o and the owner %d", n.Mode, n.UID)
		}
		if w.check(edge.Sync(ctx)); edge.find(x) != nil || edge.Backlog().Ops > 0 {
			t.Errorf("something is left: %+v", edge.Backlog())
		}
	})
}

func TestARescueThatWasCutShortRunsAgain(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		strand(core, edge)
		kept, before := edge.followers[x], edge.stateDisk.Clone()
		// The power fails just as the copies have been synced.
		edge.stateDisk.OnSync(func() {
			if edge.rescues.Load() == 0 {
				before = edge.stateDisk.Clone()
			}
		})
		edge.set(func() { edge.unaware = false })
		rest()
		edge.stop()
		kept.gone = make(chan struct{})
		edge.stateDisk, edge.followers[x] = before, kept
		edge.reboot(true)
		edge.reconnect()
		w.wantErr(edge.Sync(ctx), ErrRescued)
		core.wantTree(rescued...)
	})
}

func TestARescueNeedsNeitherTheReplicaNorTheMode(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		strand(core, edge)
		edge.stop()
		edge.eventual, edge.unaware, edge.cut = false, false, false
		edge.start()
		w.wantErr(edge.Sync(ctx), ErrRescued)
		found := map[string]int{}
		for _, content := range core.contents() {
			found[content]++
		}
		if found["12"] != 1 || found["saved"] != 1 || len(found) != 3 {
			t.Errorf("the tree is %q", core.contents())
		}
	})
}

func TestAnOpenFileIsRescuedToo(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.found("x")
		edge.leave()
		edge.create("x/log", "1")
		h := edge.open("x/log", Access{Write: true})
		w.check(h.Append(ctx, []byte("2")))
		core.dissolve(x)
		synctest.Wait()
		w.check(h.Append(ctx, []byte("3")))
		w.wantErr(h.Flush(ctx), ErrRescued)
		edge.reconnect()
		if err := edge.Sync(ctx); !errors.Is(err, ErrRescued) {
			t.Error(err)
		}
		core.wantTree("rescued-x-n2=/", "rescued-x-n2/"+unknownPlace(h.f.ino).name+"=123", "rescued-x-n2/log=12")
	})
}

func TestARescueKeepsAFileWhoseSecondNameIsGone(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.found("x")
		core.create("x/f", "1")
		edge.leave()
		edge.set(func() { edge.unaware = true })
		edge.append("x/f", "2")
		_, err := edge.Link(ctx, meta.Link{Ino: edge.stat("x/f").Ino, Dir: meta.TopOf(x), Name: "lock"})
		w.check(err)
		edge.unlink("x/lock")
		core.unlink("x/f")
		core.dissolve(x)
		edge.set(func() { edge.unaware = false })
		edge.reconnect()
		w.wantErr(edge.Sync(ctx), ErrRescued)
		core.wantTree("rescued-x-n2=/", "rescued-x-n2/f=12")
	})
}
