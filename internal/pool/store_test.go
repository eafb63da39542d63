package pool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

func simulate(t *testing.T, test func(*testing.T, *core)) {
	bubble.Test(t, func(t *testing.T) {
		t.Cleanup(func() { time.Sleep(2 * time.Second) }) // a closed database lingers
		test(t, newCore(t))
	})
}

// spillsAtOnce keeps next to nothing of the view in memory.
func spillsAtOnce(n *node) { n.limits.viewBytes = 2 << 10 }

func TestOfflineWorkSurvivesARestartAndCommits(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		a.file(a.mkdir(top, "d"), "f", 7)
		_, err := a.Issue(&meta.Create{Dir: top, Name: "d", Mode: meta.TypeDir}, Content{})
		equal[error](t, "making it again", err, meta.ErrExists)
		pass(time.Minute)
		equal(t, "proposals", len(a.proposed()), 0)

		a.stop()
		a.start()
		equal(t, "view", a.tree(), "d/ d/f:7")
		equal(t, "status", a.Status(), Status{Own: 3, Unshared: 3, OwnBytes: 7, UnsharedBytes: 7})
		occupied, err := a.set.Occupied()
		check(t, err)
		equal(t, "occupied", slices.Equal(occupied, []ident.Container{container}), true)

		a.connect(true)
		check(t, a.Wait(t.Context(), 3))
		equal(t, "committed", a.committed(), "d/ d/f:7")
		equal(t, "view", a.tree(), "d/ d/f:7")
		equal(t, "status", a.Status(), Status{})
		equal(t, "keys", a.keys(entries)+a.keys(runs), 0)
		equal(t, "commands", len(a.proposed()), 1)
		equal(t, "holders", a.proposed()[0].Holders[0], 9)
		pass(time.Second)
		looks := a.looks
		pass(time.Hour)
		equal(t, "looks at the log while empty", a.looks, looks)
		equal(t, "next op", a.issue(&meta.Remove{Dir: a.lookup(top, "d"), Name: "f"}).Seq, 4)
	})
}

func (n *node) lookup(dir meta.Ino, name string) (ino meta.Ino) {
	n.t.Helper()
	n.read(func(t meta.Tree) error {
		e, err := t.Lookup(dir, name)
		ino = e.Ino
		return err
	})
	return ino
}

func TestOwnOpsAreBounded(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1, func(n *node) { n.limits.ownOps = 2 })
		a.file(top, "f", 1)
		mkdir := &meta.Create{Dir: top, Name: "d", Mode: meta.TypeDir}
		_, err := a.Issue(mkdir, Content{})
		equal(t, "past the limit", errors.Is(err, syscall.ENOSPC), true)
		a.connect(true)
		check(t, a.Wait(t.Context(), 2))
		equal(t, "next op", a.issue(mkdir).Seq, 3)
	})
}

func TestInheritKeepsNumbers(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		first, _ := meta.InoRangeIn(container, 1)
		var left []Entry
		for i, change := range []meta.Change{
			&meta.Create{Dir: top, Name: "a", Mode: meta.TypeDir, Ino: first + 1},
			&meta.Create{Dir: top, Name: "b", Mode: meta.TypeDir, Ino: first + 2},
			&meta.Resign{},
		} {
			left = append(left, Entry{Op: meta.Op{Seq: uint64(i + 1), Change: change, Ahead: i < 2}})
		}
		c.commit(meta.Command{Origin: 1, Ops: []meta.Op{left[0].Op}}.Encode())
		a := c.join(1)
		for range 2 {
			check(t, a.Inherit(left, 3, first+10))
		}
		equal(t, "own ops", a.Status().Own, 2)
		equal(t, "inode", a.mkdir(top, "c"), first+11)
		equal(t, "view", a.tree(), "a/ b/ c/")
		a.connect(true)
		check(t, a.Wait(t.Context(), 4))
		equal(t, "committed", a.committed(), "a/ b/ c/")
	})
}

func TestEnqueuedOpIsAnsweredByTheLog(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		a.mkdir(top, "d")
		outcome, err := a.Enqueue(&meta.Seal{})
		check(t, err)
		a.mkdir(top, "e")
		equal(t, "view", a.tree(), "d/ e/")
		a.connect(true)
		equal(t, "refusal", (<-outcome).Refusal, meta.ErrNotEmpty)
		check(t, a.Wait(t.Context(), 3))
		equal(t, "reports", len(a.settled), 0)
	})
}

func TestOwnOpsOutliveASealUntilErased(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1, spillsAtOnce)
		a.file(a.mkdir(top, "d"), "f", 1)
		c.commit(meta.Command{Origin: 2, Ops: []meta.Op{{Seq: 1, Change: &meta.Seal{}}}}.Encode())
		a.catchUp()
		a.connect(true)
		pass(time.Minute)
		equal(t, "sealed", a.Status().Sealed, true)
		equal(t, "proposals", len(a.proposed()), 0)
		var seqs []uint64
		check(t, a.Own(func(e Entry) error {
			seqs = append(seqs, e.Op.Seq)
			return nil
		}))
		equal(t, "own ops", fmt.Sprint(seqs), "[1 2 3]")

		a.halt()
		mem := a.disk.(*disktest.Mem)
		var midway *disktest.Mem
		mem.OnSync(func() { midway = mem.Clone() })
		check(t, a.Erase())
		mem.OnSync(nil)
		equal(t, "waiting", a.Wait(context.Background(), 3), ErrGone)
		equal(t, "in the set", a.set.Get(container), nil)
		after := c.newNode(1)
		after.disk = midway
		after.start()
		for _, n := range []*node{a, after} {
			equal(t, "keys", n.keys(entries)+n.keys(runs)+n.keys(scratch)+n.keys(checkpoints)+n.keys(erasures), 0)
		}
	})
}

func TestNewerFormatIsRefused(t *testing.T) {
	db, err := kv.Open(disktest.New(), "state", kv.Options{})
	check(t, err)
	defer db.Close()
	var b kv.Batch
	b.Put(versions.prefix(), []byte{formatVersion + 1})
	check(t, db.Write(&b))
	if _, err := NewSet(Options{Self: 1, DB: db}); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Fatalf("got %v", err)
	}
}
