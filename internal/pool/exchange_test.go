package pool

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

func ids(list []Entry) string {
	var all []string
	for _, e := range list {
		all = append(all, e.ID().String())
	}
	return strings.Join(all, " ")
}

// chain returns two nodes, of which the second has all the ops: 1.1, 1.2 and 1.3 make
// d and d/f, and 2.1 and 2.2 make d/g.
func chain(c *core) (a, b *node) {
	a, b = c.join(1), c.join(2)
	d := a.mkdir(top, "d")
	a.file(d, "f", 1)
	a.give(b)
	b.file(d, "g", 2)
	return a, b
}

func TestAcceptKeepsThePoolClosed(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		_, b := chain(c)
		n := c.join(3)
		all := b.offer(n)
		equal(t, "offered", ids(all), "1.1 1.2 1.3 2.1 2.2")
		equal(t, "after a gap", n.accept(all[1:]), 0)
		equal(t, "without what they build on", n.accept(all[3:]), 0)
		equal(t, "a prefix", n.accept(all[:2]), 2)
		changed := n.Changed()
		equal(t, "again, and the rest", n.accept(all), 3)
		equal(t, "signalled", wait.Closed(changed), true)
		equal(t, "again", n.accept(all), 0)
		equal(t, "its own", b.accept(all), 0)
		equal(t, "view", n.tree(), "d/ d/f:1 d/g:2")
		equal(t, "status", n.Status(), Status{Carried: 5, CarriedBytes: 3})
		equal(t, "still offered", len(b.offer(n)), 0)
	})
}

func TestOpsEnterOnlyWithTheirBlobs(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		_, b := chain(c)
		n := c.join(3)
		stored, err := n.Accept(b.offer(n), func(wanted []meta.OpID) (int, error) {
			equal(t, "wanted", fmt.Sprint(wanted), "[1.3 2.2]")
			return 1, syscall.ENOSPC
		})
		equal(t, "error", errors.Is(err, syscall.ENOSPC), true)
		equal(t, "stored", stored, 4)
		equal(t, "view", n.tree(), "d/ d/f:1 d/g:0")
	})
}

func TestAnOpWaitsForItsForte(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, behind := c.join(1), c.join(2)
		d := a.mkdir(top, "d")
		a.connect(true)
		check(t, a.Wait(t.Context(), 1))
		a.connect(false)
		a.mkdir(d, "e")
		equal(t, "offered", len(a.offer(behind)), 0)
		all := a.offer(c.join(3))
		equal(t, "before it has caught up", behind.accept(all), 0)
		behind.catchUp()
		equal(t, "after", behind.accept(all), 1)
		equal(t, "view", behind.tree(), "d/ d/e/")
	})
}

func TestWithheldOpKeepsBackWhatBuildsOnIt(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		_, b := chain(c)
		other := c.join(3)
		for _, name := range []string{"x", "y", "z", "w"} {
			other.mkdir(top, name)
		}
		other.give(b)
		check(t, b.Sync())
		page, more, err := b.Missing(Summary{Forte: meta.Forte{Index: 1}}, 1<<20, func(e Entry) bool { return e.Bytes == 1 })
		check(t, err)
		equal(t, "page", ids(page), "1.1 3.1 1.2 3.2 3.3 3.4")
		equal(t, "more", more, false)
	})
}

func TestCarriedOpsAreBounded(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		_, b := chain(c)
		few := c.join(3, func(n *node) { n.limits.carriedOps = 2 })
		equal(t, "by count", b.give(few), 2)
		small := c.join(4, func(n *node) { n.limits.carriedRecordBytes = 1 })
		equal(t, "by size", b.give(small), 0)
		full := c.join(5)
		full.set.opts.Room = func() error { return syscall.ENOSPC }
		_, err := full.Accept(b.offer(full), carryAll)
		equal[error](t, "by room", err, syscall.ENOSPC)
		few.mkdir(top, "own")

		b.connect(true)
		few.connect(true)
		pass(time.Minute)
		equal(t, "view", few.tree(), "d/ d/f:1 d/g:2 own/")
	})
}

func TestMalformedOpsChangeNothing(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		_, b := chain(c)
		n := c.join(3)
		good := b.offer(n)
		for name, spoil := range map[string]func(*Entry){
			"no origin":     func(e *Entry) { e.Origin = 0 },
			"no change":     func(e *Entry) { e.Op.Change = nil },
			"not eventual":  func(e *Entry) { e.Op.Eventual = false },
			"no number":     func(e *Entry) { e.Op.Seq = 0 },
			"endless stamp": func(e *Entry) { e.Op.Stamp.Count = 1<<64 - 1 },
			"out of order":  func(e *Entry) { e.Op.Stamp = meta.Stamp{} },
			"after itself":  func(e *Entry) { e.Op.After = []meta.OpID{e.ID()} },
			"negative size": func(e *Entry) { e.Bytes = -1 },
			"too large":     func(e *Entry) { e.Op.Change = &meta.SetXattr{Value: strings.Repeat("x", maxEntryBytes)} },
		} {
			bad := slices.Clone(good)
			spoil(&bad[len(bad)-1])
			_, err := n.Accept(bad, carryAll)
			equal(t, name, errors.Is(err, ErrMalformed), true)
			equal(t, name, n.Status(), Status{})
		}
	})
}

// Whatever decodes is either refused, or can be shown and committed.
func TestDamagedOpsDoNoHarm(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a, n := c.join(1), c.join(2)
		for i := range 100 {
			a.file(top, fmt.Sprint(i), 1)
		}
		for i, good := range a.offer(n) {
			data := codec.Encode(good.Code)
			data[i/2%len(data)] ^= 1 << (i % 7)
			var e Entry
			if codec.Decode(data, e.Code) != nil {
				continue
			}
			e.Origin, e.Op.Seq, e.Op.Stamp = 1, n.lastOf(1)+1, good.Op.Stamp
			if _, err := n.Accept([]Entry{e}, carryAll); !errors.Is(err, ErrMalformed) {
				check(t, err)
			}
		}
		equal(t, "some were taken", n.Status().Carried > 0, true)
		n.connect(true)
		pass(time.Minute)
		equal(t, "view", n.tree(), n.committed())
	})
}

func (n *node) lastOf(origin ident.Node) uint64 {
	s, err := n.Summary(Vector{origin: 0})
	check(n.t, err)
	return s.Vector[origin]
}

func TestStatusTellsWhatHasLeft(t *testing.T) {
	simulate(t, func(t *testing.T, c *core) {
		a := c.join(1)
		a.file(top, "f", 10)
		a.file(top, "g", 20)
		check(t, a.Sync())
		a.file(top, "h", 40)
		a.PeerHas(Vector{1: 2})
		a.PeerHas(Vector{1: 1})
		equal(t, "status", a.Status(), Status{Own: 6, OwnBytes: 70, Unshared: 4, UnsharedBytes: 60})
		a.PeerHas(Vector{1: 99}) // more than it can have
		a.stop()
		a.start()
		equal(t, "status", a.Status(), Status{Own: 6, OwnBytes: 70, Unshared: 2, UnsharedBytes: 40})
	})
}
