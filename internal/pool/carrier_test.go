package pool

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// runsOf lists commands, as in "1.1-3 2.1-1".
func runsOf(cmds []meta.Command) string {
	var all []string
	for _, cmd := range cmds {
		all = append(all, fmt.Sprintf("%d.%d-%d", cmd.Origin, cmd.Ops[0].Seq, cmd.Ops[len(cmd.Ops)-1].Seq))
	}
	return strings.Join(all, " ")
}

func everything(meta.Command) bool { return true }

func TestOwnOpsTakeAlongWhatTheyBuildOn(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, b := chain(c)
		b.give(a)
		a.mkdir(top, "e")
		a.give(b)
		b.mkdir(top, "h")
		check(t, b.Sync())
		b.connect(true)
		pass(0)
		equal(t, "commands", runsOf(b.proposed()), "1.1-3 2.1-2 1.4-4 2.3-3")
		equal(t, "committed", b.committed(), "d/ d/f:1 d/g:2 e/ h/")
		equal(t, "more", fmt.Sprint(b.proposed()[0].More, b.proposed()[3].More), "true false")

		a.catchUp()
		a.connect(true)
		pass(time.Minute)
		equal(t, "commands of the other", len(a.proposed()), 0)
		equal(t, "its status", a.Status(), Status{})
	})
}

func TestTheLogAgreesWithTheViews(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, b := c.join(1), c.join(2)
		a.file(top, "f", 1)
		b.file(top, "f", 2)
		a.give(b)
		pass(time.Second)
		shown := b.tree()
		b.connect(true)
		check(t, b.Wait(t.Context(), 2))
		equal(t, "committed", b.committed(), shown)
	})
}

func TestTheOriginGoesFirst(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, carrier := c.join(1), c.join(2, func(n *node) { n.strong = true })
		a.mkdir(top, "d")
		a.give(carrier)
		pass(time.Hour)
		carrier.connect(true)
		pass(stepInDelay / 2)
		equal(t, "at first", len(carrier.proposed()), 0)
		pass(stepInDelay + stepInTurns*tick)
		equal(t, "committed", carrier.committed(), "d/")
		equal(t, "status", carrier.Status(), Status{})
	})
}

func TestLostProposalsAreSentAgainSparingly(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		const ops = maxShipmentOps + 1
		for i := range ops {
			a.mkdir(top, fmt.Sprint(i))
		}
		check(t, a.Sync())
		c.lose(everything)
		a.connect(true)
		pass(time.Second)
		equal(t, "pipelined", runsOf(a.proposed()), "1.1-512 1.513-513")
		pass(time.Minute)
		equal(t, "sent again", runsOf(a.proposed()[2:]), strings.TrimSpace(strings.Repeat("1.1-512 ", 5)))
		a.connect(false)
		pass(time.Hour)
		equal(t, "offline", len(a.proposed()), 7)

		a.connect(true)
		pass(0)
		c.lose(nil)
		a.connect(true) // a new leader
		pass(0)
		equal(t, "own ops", a.Status().Own, 0)
	})
}

func TestALeaseHoldsOpsBackQuietly(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		claim := meta.Beat{Claims: []meta.Claim{{Dir: top, Right: meta.WriteRight, Take: true}}, Nonce: 1}
		c.commit(meta.Command{Origin: 5, Beat: claim}.Encode())
		a := c.join(1)
		a.mkdir(top, "d")
		a.connect(true)
		pass(time.Minute)
		equal(t, "commands", len(a.proposed()), 1)
		equal(t, "committed", a.committed(), "")

		var holder meta.Session
		a.read(func(t meta.Tree) error {
			all, err := t.Sessions()
			holder = all[5]
			return err
		})
		c.commit(meta.Command{Origin: 5, Ops: []meta.Op{{Seq: 1, Term: holder.Term, Change: &meta.Resign{}}}}.Encode())
		pass(0)
		equal(t, "committed", a.committed(), "d/")
	})
}

func TestAnOriginAbandonsOnlyWhatIsLost(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		a.file(top, "a", 1)
		lost := a.write(a.create(top, "b", meta.TypeRegular), 2)
		a.file(top, "c", 3)
		again := a.file(top, "d", 2)
		a.blobs.put(4)
		_, err := a.Issue(&meta.Write{Ino: again, Recipe: recipeOf(4), Replaces: true, Base: meta.OpID{Origin: 1, Seq: 8}}, Content{Old: recipeOf(2)})
		check(t, err)
		a.blobs.fail(2, replication.ErrLost)
		a.connect(true)
		check(t, a.Wait(t.Context(), 9))
		equal(t, "refusal", a.settled[lost.Seq].Refusal, meta.ErrAbandoned)
		equal(t, "view", strings.HasPrefix(a.tree(), "a:1 b:0 c:3 d"), true)
		equal(t, "what the last write counts on", a.blobs.secured[len(a.blobs.secured)-1].Old.Size(), 0)
	})
}

func TestAStuckOpHoldsUpOnlyWhatBuildsOnIt(t *testing.T) {
	for _, failure := range []error{replication.ErrLost, errHangs} {
		simulate(t, func(t *testing.T, c *core) {
			_, b := chain(c)
			n := c.join(3)
			for _, name := range []string{"x", "y", "z", "w", "v", "u"} {
				n.mkdir(top, name)
			}
			b.give(n)
			pass(time.Second)
			n.mkdir(top, "later")
			n.blobs.fail(1, failure)
			n.connect(true)
			pass(time.Minute)
			equal(t, "the rest", strings.HasSuffix(n.committed(), "u/ v/ w/ x/ y/ z/"), true)
			equal(t, "own ops", n.Status().Own, 1)
			equal(t, "view", n.tree(), "d/ d/f:1 d/g:2 later/ u/ v/ w/ x/ y/ z/")
			equal(t, "stalled", errors.Is(n.Status().Stalled, failure), !errors.Is(failure, errHangs))
			equal(t, "few commands", len(n.proposed()) < 10, true)
			if errors.Is(failure, errHangs) {
				return
			}
			c.mu.Lock()
			c.removed = []ident.Node{1}
			c.mu.Unlock()
			pass(time.Minute)
			equal(t, "once its origin is gone", n.committed(), "d/ d/f:0 d/g:2 later/ u/ v/ w/ x/ y/ z/")
		})
	}
}

func TestFullVotersFailThoseWhoWait(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		a.file(top, "f", 1)
		a.blobs.fail(1, syscall.ENOSPC)
		a.connect(true)
		equal[error](t, "waiting", a.Wait(t.Context(), 2), syscall.ENOSPC)
		equal[error](t, "status", a.Status().Stalled, syscall.ENOSPC)
		a.blobs.fail(1, nil)
		check(t, a.Wait(t.Context(), 2))
		equal(t, "status", a.Status(), Status{})
	})
}

func TestOpsSkipWhatAFailoverLost(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, carrier := c.join(1), c.join(2)
		lostIno := a.mkdir(top, "lost")
		a.connect(true)
		check(t, a.Wait(t.Context(), 1))
		a.connect(false)
		a.mkdir(top, "kept")
		carrier.catchUp()
		equal(t, "carried", a.give(carrier), 1)

		c.failOver(1)
		a.locked(func() { a.waits = true })
		for _, n := range []*node{a, carrier} {
			n.catchUp()
			n.connect(true)
		}
		pass(time.Minute)
		equal(t, "while orphans may come", c.length(), 2)
		equal(t, "a new number", a.mkdir(top, "new") > lostIno+1, true)
		equal(t, "view", a.tree(), "kept/ new/")

		a.locked(func() { a.waits = false })
		check(t, a.Wait(t.Context(), 3))
		pass(time.Minute)
		equal(t, "committed", carrier.committed(), "kept/ new/")
		equal(t, "carried", carrier.Status(), Status{})
	})
}

func TestOpsThatTheLogWentOnWithoutStillCommit(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, carrier := c.join(1), c.join(2)
		a.mkdir(top, "lost")
		a.connect(true)
		check(t, a.Wait(t.Context(), 1))
		a.connect(false)
		carrier.catchUp()
		a.mkdir(top, "skipped")
		a.give(carrier)
		last := a.issue(&meta.Create{Dir: top, Name: "last", Mode: meta.TypeDir})

		c.failOver(1)
		c.commit(meta.Command{Origin: 1, Ops: []meta.Op{last}, Skips: true}.Encode())
		carrier.catchUp()
		pass(time.Second)
		equal(t, "view", carrier.tree(), "last/ skipped/")
		carrier.connect(true)
		pass(time.Minute)
		equal(t, "committed", carrier.committed(), "last/ skipped/")
		equal(t, "status", carrier.Status(), Status{})
	})
}
