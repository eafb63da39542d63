package pool

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/meta"
)

func TestAnOpLeavesOnlyOnceSynced(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, b := c.join(1), c.join(2)
		a.connect(true)
		gate := make(chan struct{})
		a.blobs.onSync = func() { <-gate }
		a.file(top, "f", 1)
		pass(time.Minute)
		peer, err := b.Summary(nil)
		check(t, err)
		page, _, err := a.Missing(peer, 1<<20, nil)
		check(t, err)
		own, err := a.Summary(nil)
		check(t, err)
		equal(t, "ops that left", len(page)+len(a.proposed())+int(own.Vector[1]), 0)

		close(gate)
		news, err := a.set.News(t.Context())
		check(t, err)
		equal(t, "news", news[0], container)
		check(t, a.Wait(t.Context(), 2))
		equal(t, "claimed", a.blobs.claims[meta.OpID{Origin: 1, Seq: 2}], true)
	})
}

func TestPowerLossTakesLessThanASecond(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		for i := range 30 {
			a.file(top, fmt.Sprint(i), int64(i+1))
			pass(30 * time.Millisecond)
		}
		pass(syncDelay)
		after := c.newNode(1)
		after.disk, after.blobs = a.disk.(*disktest.Mem).Crash(nil), a.blobs.crash()
		after.start()
		equal(t, "view", after.tree(), a.tree())
	})
}

// The power fails, or the process dies, before each sync of the database or the blobs.
func TestCrashAtEverySync(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		type crash struct {
			disk    *disktest.Mem
			blobs   *blobs
			durable uint64 // own ops that had been synced
			foreign bool
			log     int
		}
		var crashes []crash
		var now crash
		a, b, rng := c.join(1, spillsAtOnce), c.join(2), rand.New(rand.NewPCG(1, 2))
		check(t, a.db.Sync())
		mem := a.disk.(*disktest.Mem)
		fail := func() {
			a.mu.Lock()
			defer a.mu.Unlock()
			for _, d := range []*disktest.Mem{mem.Crash(nil), mem.Crash(rng), mem.Clone()} {
				crashes = append(crashes, crash{d, a.blobs.crash(), now.durable, now.foreign, c.length()})
			}
		}
		mem.OnSync(fail)
		a.blobs.onSync = fail

		var paths []string // after each op
		for i := range 4 {
			for j := range 2 {
				name, length := fmt.Sprint("f", i, j), int64(1+2*i+j)
				a.file(top, name, length)
				paths = append(paths, name+":0", fmt.Sprint(name, ":", length))
			}
			check(t, a.db.Sync()) // as the log does, whatever the blobs have come to
			check(t, a.Sync())
			a.locked(func() { now.durable = uint64(len(paths)) })
			switch i {
			case 1:
				b.mkdir(top, "theirs")
				b.give(a)
				a.locked(func() { now.foreign = true })
			case 2:
				a.connect(true)
				pass(time.Minute)
				a.connect(false)
			}
		}
		mem.OnSync(nil)
		a.blobs.onSync = nil

		cuts := 0
		for _, k := range crashes {
			log := &core{t: t, commands: slices.Clone(c.commands[:k.log])}
			n := log.newNode(1)
			n.disk, n.blobs = k.disk, k.blobs
			spillsAtOnce(n)
			n.start()
			last, _ := n.Last()
			equal(t, "synced ops are there", last >= k.durable, true)
			var want []string
			for i, path := range paths[:last] {
				if i%2 == 1 {
					_, found := n.blobs.here[int64(i/2+1)]
					equal(t, "content of "+path, found, true)
					want = want[:len(want)-1]
				}
				want = append(want, path)
			}
			cuts += int(last % 2)
			own, foreign := strings.CutSuffix(n.tree(), " theirs/")
			equal(t, "view", own, strings.Join(want, " "))
			equal(t, "accepted ops are there", foreign || !k.foreign, true)

			n.mkdir(top, "z")
			shown := n.tree()
			n.connect(true)
			pass(10 * time.Second)
			equal(t, "committed", n.committed(), shown)
			equal(t, "status", n.Status(), Status{})
			equal(t, "keys", n.keys(entries)+n.keys(scratch)+n.keys(checkpoints), 0)
			n.stop()
		}
		equal(t, "some tail was cut", cuts > 0, true)
	})
}

func TestAFullDiskDelaysTheSync(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		a.blobs.fail(0, syscall.ENOSPC)
		a.file(top, "f", 1)
		equal[error](t, "waiting", a.Wait(t.Context(), 2), syscall.ENOSPC)
		a.blobs.fail(0, nil)
		pass(2 * retryDelay)
		equal(t, "status", a.Status(), Status{Own: 2, Unshared: 2, OwnBytes: 1, UnsharedBytes: 1})
		equal(t, "free to leave", a.lastOf(1), 2)
	})
}
