package pool

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

// slowState holds up whoever reads an inode.
type slowState struct {
	kv.Snapshot
	gate chan struct{}
}

func (s slowState) Get(key []byte) ([]byte, bool, error) {
	if key[0] == 'i' {
		<-s.gate
	}
	return s.Snapshot.Get(key)
}

// rebuilding returns a node with one op, whose rebuild for another's waits for a gate.
func rebuilding(c *core) (a *node, gate chan struct{}) {
	a, b := c.join(1, spillsAtOnce), c.join(2)
	a.mkdir(top, "first")
	b.mkdir(top, "theirs")
	b.connect(true)
	check(c.t, b.Wait(c.t.Context(), 1))
	pass(time.Second)
	gate = make(chan struct{})
	a.wrap = func(s kv.Snapshot) kv.Snapshot { return slowState{s, gate} }
	a.catchUp()
	a.wrap = nil
	pass(time.Second)
	return a, gate
}

func TestARebuildCatchesUpWithWhatIsIssuedMeanwhile(t *testing.T) {
	for _, ops := range []int{1, maxLaidLocked + 1} {
		simulate(t, func(t *testing.T, c *core) {
			a, gate := rebuilding(c)
			for i := range ops {
				a.mkdir(top, fmt.Sprint(i))
			}
			shown := a.tree()
			equal(t, "entries meanwhile", len(strings.Fields(shown)), ops+1)
			close(gate)
			pass(0)
			equal(t, "view", a.tree(), shown+" theirs/")
		})
	}
}

func TestARebuildGivesWayOnceEverythingHasCommitted(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, gate := rebuilding(c)
		a.mkdir(top, "second")
		b := c.join(3)
		a.give(b)
		b.connect(true)
		pass(time.Minute)
		a.catchUp()
		equal(t, "at once", a.tree(), "first/ second/ theirs/")
		a.mkdir(top, "third")
		close(gate)
		pass(time.Second)
		equal(t, "view", a.tree(), "first/ second/ theirs/ third/")
		equal(t, "own ops", a.Status().Own, 1)
	})
}

func slowToRebuild(n *node) { n.limits.slowViewOps = 2 }

func TestALargeViewShowsAnOpBeforeItIsInItsPlace(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, b := c.join(1), c.join(2, slowToRebuild)
		a.mkdir(top, "early")
		a.file(top, "f", 1)
		for _, name := range []string{"x", "y"} {
			b.mkdir(top, name)
		}
		b.file(top, "f", 2)
		offered := a.offer(b)
		b.give(a)
		b.accept(offered[:1])
		pass(minRest / 2) // it now rests from a rebuild
		b.accept(offered[1:])
		equal(t, "entries at once", len(strings.Fields(b.tree())), 5)
		equal(t, "out of order", b.tree() != a.tree(), true)
		pass(time.Second)
		equal(t, "views", b.tree(), a.tree())
	})
}

func TestALargeRebuildWaitsForRoom(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, b := c.join(1, slowToRebuild), c.join(2)
		a.file(top, "f", 1)
		b.mkdir(top, "theirs")
		b.connect(true)
		check(t, b.Wait(t.Context(), 1))
		a.locked(func() { a.noRoom = syscall.ENOSPC })
		a.catchUp()
		pass(time.Second)
		equal(t, "on a full disk", a.tree(), "f:1")
		a.locked(func() { a.noRoom = nil })
		pass(time.Second)
		equal(t, "view", a.tree(), "f:1 theirs/")
	})
}

func TestAViewLeavesAnOldStateEvenWithoutNews(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1, spillsAtOnce)
		for i := range 20 {
			a.mkdir(top, fmt.Sprint(i))
		}
		c.commit(meta.Command{Origin: 1, Ops: []meta.Op{a.offer(c.join(2))[0].Op}}.Encode())
		changes := a.changes
		a.catchUp()
		pass(2 * oldBaseLife)
		equal(t, "changes", a.changes, changes)
		edition := a.edition()
		pass(time.Hour)
		a.stop()
		a.start()
		equal(t, "the view that a restart resumes", a.edition(), edition)
	})
}

func TestALinkCountsAsAMove(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		f := a.file(top, "f", 1)
		a.issue(&meta.Link{Dir: top, Name: "g", Ino: f})
		equal(t, "moved", fmt.Sprint(a.blobs.moved), fmt.Sprint([]meta.Ino{f}))
	})
}
