package pool

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

func (n *node) edition() uint64 {
	n.viewMu.RLock()
	defer n.viewMu.RUnlock()
	return n.view.edition
}

func TestViewsAgreeUntilTheLogOverridesThem(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, b := c.join(1), c.join(2)
		a.file(top, "f", 1)
		b.file(top, "f", 2)
		fromA, fromB := a.offer(b), b.offer(a)
		a.accept(fromB)
		b.accept(fromA)
		pass(time.Second)
		equal(t, "views", a.tree(), b.tree())
		equal(t, "the first by rank has the name", strings.HasSuffix(a.tree(), "f:1"), true)
		equal(t, "told", a.changes > 0 && b.changes > 0, true)

		c.commit(meta.Command{Origin: 2, Ops: []meta.Op{fromB[0].Op, fromB[1].Op}}.Encode())
		a.catchUp()
		pass(time.Second)
		shown := a.tree()
		equal(t, "the first to commit has it", strings.HasSuffix(shown, "f:2") && strings.Contains(shown, ":1 "), true)
		a.connect(true)
		check(t, a.Wait(t.Context(), 2))
		equal(t, "committed", a.committed(), shown)
		equal(t, "reported", a.settled[1].Copy != 0, true)
	})
}

func TestAnOpThatRanksLastIsLaidInPlace(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, b := c.join(1), c.join(2)
		before := b.edition()
		f := a.file(top, "f", 1)
		a.issue(&meta.Rename{FromDir: top, FromName: "f", ToDir: top, ToName: "g"})
		a.give(b)
		equal(t, "at once", b.tree(), "g:1")
		pass(time.Minute)
		equal(t, "edition", b.edition(), before)
		equal(t, "moved", slices.Equal(b.blobs.moved, []meta.Ino{f}), true)
	})
}

func TestOwnCommitsAreNoNews(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		before := a.changes
		a.connect(true)
		for i := range 20 {
			a.file(top, fmt.Sprint(i), 1)
			pass(30 * time.Millisecond)
		}
		check(t, a.Wait(t.Context(), 40))
		equal(t, "changes", a.changes, before)
	})
}

func TestRebuildsArePaced(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, b := c.join(1, spillsAtOnce), c.join(2)
		const ops = 200
		for i := range ops {
			a.mkdir(top, fmt.Sprint(i))
		}
		before := a.changes
		b.connect(true)
		for i := range 40 {
			b.mkdir(top, fmt.Sprint("b", i))
			b.Hurry()
			pass(ops * restPerOp / 10)
			a.catchUp()
		}
		pass(time.Second)
		equal(t, "entries", len(strings.Fields(a.tree())), ops+40)
		equal(t, "few rebuilds", a.changes-before <= 6, true)
		equal(t, "views on disk", a.keys(checkpoints), 1)
	})
}

// The rebuilds run on their own goroutine, at whatever moments the scheduler likes.
func TestOwnWritesNeverGoBack(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, b := c.join(1, spillsAtOnce), c.join(2)
		a.connect(true)
		b.connect(true)
		f := a.file(top, "f", 1)
		for i := range int64(300) {
			if i%10 == 0 {
				b.mkdir(top, fmt.Sprint(i))
				time.Sleep(minRest)
			}
			a.write(f, i+2)
			a.Hurry()
			a.read(func(tree meta.Tree) error {
				n, err := tree.Inode(f)
				equal(t, "size", n.Size, i+2)
				return err
			})
		}
		pass(time.Minute)
		equal(t, "committed", a.committed(), a.tree())
		equal(t, "forks", len(a.settled), 0)
	})
}

func TestRestartResumesTheView(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, b := c.join(1, spillsAtOnce), c.join(2)
		for i := range 20 {
			a.file(top, fmt.Sprint(i), 1)
		}
		shown, edition := a.tree(), a.edition()
		a.stop()
		a.start()
		equal(t, "view", a.tree(), shown)
		equal(t, "edition", a.edition(), edition)

		b.mkdir(top, "x")
		b.connect(true)
		check(t, b.Wait(t.Context(), 1))
		a.halt()
		a.catchUp()
		a.stop()
		a.start()
		equal(t, "on another state", a.tree(), shown+" x/")
		pass(0)
		equal(t, "views on disk", a.keys(checkpoints), 1)
	})
}
