package pool

import (
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/meta"
)

// amend issues a write that shares content with an earlier one.
func (n *node) amend(base meta.Op, origin *node, length int64) {
	n.t.Helper()
	old := base.Change.(*meta.Write)
	n.blobs.put(length)
	write := &meta.Write{Ino: old.Ino, Recipe: recipeOf(length), Base: meta.OpID{Origin: origin.id, Seq: base.Seq}}
	_, err := n.Issue(write, Content{Old: old.Recipe})
	check(n.t, err)
}

func TestOldContentCountsOnlyIfItsWriteCommitted(t *testing.T) {
	for _, abandoned := range []bool{false, true} {
		simulate(t, func(t *testing.T, c *core) {
			a, b := c.join(1), c.join(2)
			base := a.write(a.create(top, "f", meta.TypeRegular), 1)
			offered := a.offer(b)
			b.accept(offered)
			b.amend(base, a, 2)
			want := int64(1)
			if abandoned {
				offered[1].Op.Change, want = &meta.Abandon{}, 0
			}
			c.commit(meta.Command{Origin: 1, Ops: []meta.Op{offered[0].Op, offered[1].Op}}.Encode())
			b.catchUp()
			b.connect(true)
			check(t, b.Wait(t.Context(), 1))
			equal(t, "what the edit counts on", b.blobs.secured[len(b.blobs.secured)-1].Old.Size(), want)
		})
	}
}

func TestANewLeaderGetsNewReceipts(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		a.file(top, "f", 1)
		check(t, a.Sync())
		c.lose(everything)
		a.connect(true)
		pass(0)
		before := len(a.blobs.secured)
		c.lose(nil)
		a.connect(true)
		check(t, a.Wait(t.Context(), 2))
		equal(t, "secured again", len(a.blobs.secured), before+1)
	})
}

func TestADrainGoesOnWhenALinkComesBack(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		a.mkdir(top, "d")
		pass(time.Minute)
		a.relink(true)
		pass(time.Minute)
		equal(t, "committed", a.committed(), "d/")
	})
}

func TestOwnOpsDoNotWaitForEverOnAnotherOriginsHole(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, b := c.join(1), c.join(2)
		a.mkdir(top, "lost")
		a.connect(true)
		check(t, a.Wait(t.Context(), 1))
		a.connect(false)
		b.catchUp()
		d := a.mkdir(top, "theirs")
		a.give(b)
		b.mkdir(d, "mine")
		a.stop()

		c.failOver(1)
		b.catchUp()
		b.connect(true)
		pass(skipPatience / 2)
		equal(t, "while the origin may come", b.committed(), "")
		pass(skipPatience)
		equal(t, "committed", b.committed(), "theirs/ theirs/mine/")
		equal(t, "status", b.Status(), Status{})
	})
}

// The outbox is erased once Inherit returns, and with it the other record of its numbers.
func TestInheritedNumbersOutliveTheState(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		check(t, a.db.Sync())
		first, _ := meta.InoRangeIn(container, 1)
		create := &meta.Create{Dir: top, Name: "d", Mode: meta.TypeDir, Ino: first + 1}
		c.commit(meta.Command{Origin: 1, Ops: []meta.Op{{Seq: 1, Change: create}}}.Encode())
		a.catchUp()
		check(t, a.Inherit(nil, 1, create.Ino))

		after := c.newNode(1)
		after.disk = a.disk.(*disktest.Mem).Crash(nil)
		after.start()
		seq, ino := after.Last()
		equal(t, "last op", seq, 1)
		equal(t, "last inode", ino, create.Ino)
	})
}

// The former recipe expires by itself, and the holders need never have had its blobs.
func TestOldContentDoesNotCountOnceItIsCutAfresh(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, b := c.join(1), c.join(2)
		base := a.write(a.create(top, "f", meta.TypeRegular), 1)
		a.connect(true)
		check(t, a.Wait(t.Context(), base.Seq))
		b.catchUp()
		b.amend(base, a, 2)
		old := base.Change.(*meta.Write)
		encoded := codec.Encode(old.Recipe.Code)
		encoded[len(encoded)-3]++ // the last byte of its blob's name
		recut := &meta.Recut{Ino: old.Ino, Version: meta.OpID{Origin: 1, Seq: base.Seq}}
		check(t, codec.Decode(encoded, recut.Recipe.Code))
		c.commit(meta.Command{Origin: 3, Ops: []meta.Op{{Seq: 1, Change: recut}}}.Encode())
		b.catchUp()
		b.connect(true)
		check(t, b.Wait(t.Context(), 1))
		equal(t, "what the edit counts on", b.blobs.secured[len(b.blobs.secured)-1].Old.Size(), 0)
	})
}
