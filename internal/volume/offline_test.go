package volume

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// The helpers below are for nodes with eventual mounts.

func beEventual(n *node) { n.eventual = true }

// withEdge runs a test with a strong node and an eventual one.
func withEdge(t *testing.T, test func(w *world, core, edge *node)) {
	inWorld(t, func(w *world) {
		core := w.add()
		test(w, core, w.add(beEventual))
	})
}

// rest lets views and logs catch up.
func rest() {
	time.Sleep(3 * time.Second)
	synctest.Wait()
}

// leave takes a node offline, once it has all that the others have accepted.
func (n *node) leave() { leaveTogether(n) }

func leaveTogether(nodes ...*node) {
	rest()
	nodes[0].set(func() {
		for _, n := range nodes {
			n.cut = true
		}
	})
}

func (n *node) reconnect() {
	n.set(func() {
		close(n.w.elected)
		n.cut, n.w.elected = false, make(chan struct{})
	})
}

func (n *node) comeHome() {
	n.w.t.Helper()
	n.reconnect()
	n.w.check(n.Sync(ctx))
	rest()
}

// reboot kills the process, and starts it in a mode. The replicas survive.
func (n *node) reboot(eventual bool) {
	n.stop()
	n.eventual = eventual
	n.startWith(n.followers)
}

// losePower is reboot with only what has been synced.
func (n *node) losePower() {
	outboxes, state := n.disk.Crash(nil), n.stateDisk.Crash(nil)
	n.stop()
	n.disk, n.stateDisk = outboxes, state
	n.reboot(n.eventual)
}

// tell gives another node the ops in this one's top pool.
func (n *node) pass(to *node) {
	n.w.t.Helper()
	n.w.check(n.top.pool.Sync())
	mine, mineErr := n.top.pool.Summary(nil)
	theirs, theirsErr := to.top.pool.Summary(mine.Vector)
	page, _, missingErr := n.top.pool.Missing(theirs, 1<<20, nil)
	_, err := to.top.pool.Accept(page, func(ids []meta.OpID) (int, error) { return len(ids), nil })
	n.w.check(errors.Join(mineErr, theirsErr, missingErr, err))
	n.top.pool.PeerHas(mine.Vector)
	rest()
}

func (n *node) makeDir(name string) meta.Ino {
	n.w.t.Helper()
	dir, name := n.place(name)
	a, err := n.Create(ctx, meta.Create{Dir: dir, Name: name, Mode: meta.TypeDir | 0o755})
	n.w.check(err)
	return a.Ino
}

func (n *node) unlink(name string) {
	n.w.t.Helper()
	isDir := n.stat(name).IsDir()
	dir, name := n.place(name)
	n.w.check(n.Remove(ctx, meta.Remove{Dir: dir, Name: name, IsDir: isDir}))
}

// contents returns the content of each file by its path, and "/" for each directory.
func (n *node) contents() map[string]string {
	n.w.t.Helper()
	all := map[string]string{}
	var walk func(dir meta.Ino, path string)
	walk = func(dir meta.Ino, path string) {
		for _, name := range n.namesIn(dir) {
			if a := n.stat(path + name); a.IsDir() {
				all[path+name] = "/"
				walk(a.Ino, path+name+"/")
			} else {
				h, data := n.open(path+name, Access{}), make([]byte, a.Size+1)
				length, err := h.ReadAt(ctx, data, 0)
				n.w.check(err)
				all[path+name] = string(data[:length])
				n.close(h)
			}
		}
	}
	walk(meta.Root, "")
	return all
}

// wantTree takes "path=content" for each path, with conflict names cut after the node.
func (n *node) wantTree(want ...string) {
	n.w.t.Helper()
	var got []string
	all := n.contents()
	for _, path := range slices.Sorted(maps.Keys(all)) {
		short, _, _ := strings.Cut(path, "-20")
		got = append(got, short+"="+all[path])
	}
	if !slices.Equal(got, want) {
		n.w.t.Errorf("node %d has %q, want %q", n.id, got, want)
	}
}

// atOnce fails the test if some calls wait for anything.
func (w *world) atOnce(calls func()) {
	w.t.Helper()
	began := time.Now()
	if calls(); time.Since(began) > 0 {
		w.t.Errorf("calls waited for %v", time.Since(began))
	}
}

func (n *node) shownConflicts() (open []meta.Conflict) {
	n.w.t.Helper()
	n.w.check(n.View().Read(ident.Top, func(t meta.Tree) (err error) {
		open, err = t.Conflicts(100, func(meta.Conflict) bool { return true })
		return err
	}))
	return open
}
