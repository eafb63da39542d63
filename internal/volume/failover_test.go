package volume

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

// base commits all that there is, and returns the length of a container's log.
func (w *world) base(id ident.Container) (length int) {
	for _, n := range w.nodes {
		w.check(n.Sync(ctx))
	}
	w.nodes[0].set(func() { length = len(w.logs[id]) })
	return length
}

// failOver cuts a log back, once its leases have run out, and starts a generation.
// It returns what was lost, which the keepers have as orphans.
func (w *world) failOver(id ident.Container, base int, keepers ...*node) (lost [][]byte) {
	w.base(id)
	return w.cutBack(id, base, keepers...)
}

// cutBack is failOver that does not wait for what is under way.
func (w *world) cutBack(id ident.Container, base int, keepers ...*node) (lost [][]byte) {
	cut := func(is bool) {
		for _, n := range w.nodes {
			n.cutFrom[id] = is
		}
	}
	w.nodes[0].set(func() { cut(true) })
	time.Sleep(term)
	w.nodes[0].set(func() {
		for _, e := range w.logs[id][base:] {
			lost = append(lost, e.command)
		}
		w.epoch++
		w.logs[id] = append(w.logs[id][:base:base], entry{generation: w.epoch})
		for _, n := range w.nodes {
			n.followers[id].cutBack = true
		}
		for _, n := range keepers {
			n.orphans[id] = lost
		}
		cut(false)
	})
	time.Sleep(term)
	return lost
}

// returnWith gives a node orphans, as if it had just heard of the failover.
func (n *node) returnWith(id ident.Container, lost [][]byte) {
	n.set(func() { n.orphans[id], n.followers[id].cutBack = lost, true })
	time.Sleep(2 * term)
	n.set(func() {
		if left := len(n.orphans[id]); left > 0 {
			n.w.t.Errorf("%d orphans are left", left)
		}
	})
}

func TestOrphansComeBack(t *testing.T) {
	for _, keepers := range [][]int{{0}, {1}, {0, 1}} {
		inForest(t, func(w *world, a, b *node) {
			a.create("x/old", "1")
			base := w.base(x)
			a.append("x/old", "a")
			a.create("x/of a", "a")
			b.create("x/of b", "b")
			var nodes []*node
			for _, i := range keepers {
				nodes = append(nodes, w.nodes[i])
			}
			w.failOver(x, base, nodes...)
			for _, n := range w.nodes {
				n.wantIn("x", "old", "of a", "of b")
				n.want("x/old", "1a")
				n.want("x/of b", "b")
				n.create("x/new", "1")
				n.unaided("writing", func() { w.check(n.Remove(ctx, meta.Remove{Dir: meta.TopOf(x), Name: "new"})) })
			}
		})
	}
}

func TestANodeGoesOnWithoutItsLostOpsAndReusesNoNumber(t *testing.T) {
	for _, restarts := range []bool{false, true} {
		inForest(t, func(w *world, a, b *node) {
			base := w.base(x)
			a.create("x/lost", "early")
			ino := a.stat("x/lost").Ino
			if restarts { // so that the journal has only a mark to remember the number by
				value := strings.Repeat("v", meta.MaxXattrValueBytes)
				for range 2 * segmentBytes / len(value) {
					w.check(errors.Join(a.SetXattr(ctx, meta.SetXattr{Ino: ino, Name: "user.x", Value: value}), a.Sync(ctx)))
				}
			}
			lost := w.failOver(x, base)
			if restarts {
				a.restart(a.disk.Crash(nil))
			}
			a.create("x/later", "late")
			if b.wantIn("x", "later"); b.stat("x/later").Ino <= ino {
				t.Errorf("number %d follows %d", b.stat("x/later").Ino, ino)
			}
			a.append("x/later", "r") // so that it holds the lease
			b.returnWith(x, lost)
			a.want("x/lost", "early")
			b.want("x/later", "later")
		})
	}
}

func TestOrphansReturnWithoutThoseBeforeThem(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		base := w.base(x)
		a.create("x/first", "1")
		compacted := w.base(x) - base
		a.create("x/second", "2")
		lost := w.failOver(x, base)
		b.returnWith(x, lost[compacted:])
		a.wantIn("x", "second")
		a.want("x/second", "2")
		b.returnWith(x, lost)
		a.wantIn("x", "second", "first")
	})
}

func TestOpenFilesGoBackWithTheLog(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "old")
		base := w.base(x)
		a.rewrite("x/f", "new")
		a.create("x/lost", "1")
		reader, writer := a.open("x/f", Access{}), a.open("x/lost", Access{Write: true})
		a.wantRead(reader, "new")
		a.kernel.with(func() { a.kernel.pages = nil })
		w.check(writer.Append(ctx, []byte("2")))
		w.base(x)
		w.check(writer.Truncate(ctx, 0))
		w.check(writer.Append(ctx, []byte("dirty")))
		w.failOver(x, base)

		a.kernel.with(func() {
			if !slices.Contains(a.kernel.pages, reader.f.ino) {
				t.Error("the kernel still has the lost pages")
			}
		})
		a.wantRead(reader, "old")
		w.wantErr(writer.Flush(ctx), ErrForked)
		w.check(a.Drain(ctx))
		b.want("x/"+b.namesIn(meta.TopOf(x))[1], "dirty")
	})
}

func TestAnOrphanWithoutContentHoldsUpNoOther(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		base := w.base(x)
		a.create("x/rotten", "rotten")
		a.create("x/fine", "fine")
		lost := w.failOver(x, base)
		w.blobs.Delete(chunk.Sum([]byte("rotten")))
		b.returnWith(x, lost)
		a.want("x/rotten", "")
		a.want("x/fine", "fine")
	})
}

func TestOrphansContentTravelsAllAtOnce(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		const commits = 2 // a page of orphans
		a.create("x/f", "")
		base := w.base(x)
		for range commits {
			a.append("x/f", "1")
			w.base(x)
		}
		lost := w.failOver(x, base)
		uploads := make(chan chan struct{}, commits)
		b.set(func() { b.uploads, b.orphans[x], b.followers[x].cutBack = uploads, lost, true })
		close(<-uploads)
		if time.Sleep(term); len(uploads) > 0 {
			t.Fatal("the orphans wait for one upload after another")
		}
		a.want("x/f", strings.Repeat("1", commits))
	})
}

func TestOrphansReturnEvenIfTheirContentIsOutOfReach(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		base := w.base(x)
		a.create("x/f", "far")
		lost := w.failOver(x, base)
		b.set(func() { b.uploads, b.orphans[x], b.followers[x].cutBack = make(chan chan struct{}, 10), lost, true })
		b.create("x/meanwhile", "")
		time.Sleep(2 * timeout)
		a.want("x/f", "far")
	})
}

func TestARefusedOpFromTheJournalDoesNoHarm(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		b.create("x/f", "kept")
		base := w.base(x)
		w.check(b.rename("x/f", "x/g"))
		a.SetLeaving(true) // so that the log is asked
		w.wantErr(a.Remove(ctx, meta.Remove{Dir: meta.TopOf(x), Name: "f"}), meta.ErrNotFound)
		a.stop()
		w.failOver(x, base)
		a.start()
		w.check(a.Sync(ctx))
		a.want("x/f", "kept")
	})
}

func TestALostDepartureIsConceded(t *testing.T) {
	inForest(t, func(w *world, a, b *node) {
		a.create("x/f", "1")
		base := w.base(x)
		w.check(a.rename("x/f", "y/f"))
		w.failOver(x, base, b)
		for _, n := range w.nodes {
			n.wantIn("x")
			n.want("y/f", "1")
		}
	})
}

func TestALostArrivalComesBackOrIsRestored(t *testing.T) {
	for _, kept := range []bool{true, false} {
		inForest(t, func(w *world, a, b *node) {
			a.create("x/f", "1")
			base := w.base(y)
			w.check(a.rename("x/f", "y/f"))
			if kept {
				w.failOver(y, base, a, b)
				b.want("y/f", "1")
				return
			}
			w.failOver(y, base)
			synctest.Wait()
			b.wantIn("y")
			names := b.namesIn(meta.TopOf(x))
			if len(names) != 1 {
				t.Fatalf("the source has %q", names)
			}
			a.want("x/"+names[0], "1")
		})
	}
}

func TestARunOfSetAttrsIsShippedAsOneOp(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		ino, ops := a.stat("f").Ino, 0
		w.check(a.Sync(ctx))
		a.set(func() {
			w.onPropose = func(_ *node, _ ident.Container, cmd meta.Command) bool {
				ops += len(cmd.Ops)
				return false
			}
		})
		set := func(op meta.SetAttr) {
			op.Ino = ino
			_, err := a.SetAttr(ctx, op)
			w.check(err)
		}
		set(meta.SetAttr{Fields: meta.FieldUID, UID: 7})
		set(meta.SetAttr{Fields: meta.FieldGID, GID: 8})
		w.check(a.Sync(ctx))
		a.set(func() {
			if ops != 1 {
				t.Errorf("it shipped %d ops", ops)
			}
		})

		// The first of a run commits unheard, and another node changes the same field.
		a.set(func() { a.deaf = true })
		set(meta.SetAttr{Fields: meta.FieldMode, Mode: 0o600})
		time.Sleep(2 * syncDelay)
		a.set(func() { a.cut = true })
		set(meta.SetAttr{Fields: meta.FieldUID, UID: 9})
		_, err := b.SetAttr(ctx, meta.SetAttr{Ino: ino, Fields: meta.FieldMode, Mode: 0o640})
		w.check(errors.Join(err, b.top.resign(ctx)))
		a.set(func() { a.cut = false })
		time.Sleep(3 * resendDelay)
		a.set(func() { a.deaf = false })
		w.check(a.Sync(ctx))
		if got := b.stat("f"); got.Mode&0o777 != 0o640 || got.UID != 9 || got.GID != 8 {
			t.Errorf("got %+v", got)
		}
	})
}

// spy calls a function at each read of a store.
type spy struct {
	kv.Reader
	onGet func()
}

func (s spy) Get(key []byte) ([]byte, bool, error) {
	s.onGet()
	return s.Reader.Get(key)
}

// Otherwise the outbox could go on past the gap that they are about to fill.
func TestOrphansGoFirstFromBeforeTheViewGoesBack(t *testing.T) {
	inForest(t, func(w *world, a, _ *node) {
		a.create("x/f", "")
		w.base(x)
		synctest.Wait()
		f := a.followers[x]
		goFirst := func() bool { return f.machine.orphans.goFirst(a.cfg.Uptime()) }
		before, atFirstRead := goFirst(), sync.OnceValue(goFirst)
		a.set(func() {
			w.check(f.machine.Advance(snapshot{spy{f.state, func() { atFirstRead() }}}, uint64(f.applied), true))
		})
		if synctest.Wait(); before || !atFirstRead() || goFirst() {
			t.Errorf("orphans go first: before %v, at the first read %v, afterwards %v", before, atFirstRead(), goFirst())
		}
	})
}

func TestOrphansKeepTheirTurnWhileThereIsNoQuorum(t *testing.T) {
	for _, eventual := range []bool{false, true} {
		pair(t, func(w *world, a, b *node) {
			base := w.base(ident.Top)
			b.create("lost", "1")
			lost := w.failOver(ident.Top, base)
			b.set(func() { b.cut, b.orphans[ident.Top] = true, lost })
			b.reboot(eventual)
			time.Sleep(2 * orphansGoFirstFor)
			if !b.top.orphans.goFirst(b.cfg.Uptime()) {
				t.Errorf("later ops may pass them, on an eventual mount: %v", eventual)
			}
			b.reconnect()
			time.Sleep(2 * term)
			a.want("lost", "1")
		})
	}
}
