package volume

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

var (
	exclusive = meta.Lock{Right: meta.WriteRight, End: meta.LockEnd, Waiting: true}
	unlock    = meta.Lock{End: meta.LockEnd}
)

func (n *node) locked(name string) *Handle {
	n.w.t.Helper()
	h := n.open(name, Access{Write: true})
	n.w.check(h.SetLock(ctx, exclusive, nil))
	return h
}

func TestLocksAreLocalUnderALease(t *testing.T) {
	pair(t, func(w *world, a, _ *node) {
		a.unaided("locking", func() {
			h, other := a.locked("f"), exclusive
			other.Owner, other.Waiting = 1, false
			if err := h.SetLock(ctx, other, nil); !errors.Is(err, meta.ErrLocked) {
				t.Errorf("got %v", err)
			}
			w.check(h.SetLock(ctx, unlock, nil))
			w.check(h.SetLock(ctx, other, nil))
			a.close(h)
		})
	})
}

func TestALockOutlastsIdleness(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h := a.locked("f")
		time.AfterFunc(time.Hour, func() {
			w.check(h.Append(ctx, []byte("-a")))
			w.check(h.SetLock(ctx, unlock, nil))
		})
		start := time.Now()
		b.locked("f")
		if b.want("f", "0123456789-a"); time.Since(start) < time.Hour {
			t.Errorf("it waited only %v", time.Since(start))
		}
	})
}

func TestAnInterruptedWaiterLeavesTheQueue(t *testing.T) {
	pair(t, func(_ *world, a, b *node) {
		h, interrupt := a.locked("f"), make(chan struct{})
		time.AfterFunc(time.Minute, func() { close(interrupt) })
		if err := b.open("f", Access{}).SetLock(ctx, exclusive, interrupt); !errors.Is(err, ErrInterrupted) {
			t.Errorf("got %v", err)
		}
		a.close(h)
		a.close(a.locked("f"))
	})
}

func TestAfterALostLockWritesFailAndAreKept(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h := a.locked("f")
		w.check(errors.Join(a.Sync(ctx), h.WriteAt(ctx, []byte("A"), 0)))
		a.set(func() { a.cut = true })
		start := time.Now()
		if b.close(b.locked("f")); time.Since(start) > term {
			t.Errorf("the lock was freed after %v", time.Since(start))
		}
		a.set(func() { a.cut = false })
		for _, err := range []error{h.WriteAt(ctx, []byte("B"), 1), h.Sync(ctx), h.Flush(ctx)} {
			if !errors.Is(err, meta.ErrLockLost) {
				t.Errorf("got %v", err)
			}
		}
		w.check(h.Release(ctx))
		b.want("f", "0123456789")
		b.want(b.names()[1], "A123456789")
	})
}

func TestALockThatCouldNotBeFreedIsFreedLater(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h := a.locked("f")
		w.check(a.Sync(ctx))
		a.top.reach.cutOff.Store(true)
		if err := h.Release(ctx); !errors.Is(err, ErrTimeout) {
			t.Errorf("got %v", err)
		}
		a.top.reach.lost.Ring()
		b.close(b.locked("f"))
	})
}

func TestLockedIncrementsAreNeverLost(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		var both sync.WaitGroup
		for _, n := range []*node{a, b} {
			h, buf := n.open("f", Access{Write: true}), make([]byte, 1)
			both.Go(func() {
				for range 30 {
					w.check(h.SetLock(ctx, exclusive, nil))
					_, err := h.ReadAt(ctx, buf, 0)
					w.check(errors.Join(err, h.WriteAt(ctx, []byte{buf[0] + 1}, 0), h.SetLock(ctx, unlock, nil)))
				}
			})
		}
		both.Wait()
		a.want("f", string(rune('0'+60))+"123456789")
	})
}

// holdUploads keeps the node's content from being stored, until the result is called.
func (n *node) holdUploads() (release func()) {
	uploads := make(chan chan struct{}, 100)
	n.set(func() { n.uploads = uploads })
	return func() {
		for n.set(func() { n.uploads = nil }); len(uploads) > 0; {
			close(<-uploads)
		}
	}
}

func TestALateRenameSparesALockedFile(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		a.create("tmp", "late")
		w.check(a.Sync(ctx))
		a.set(func() { a.cut = true })
		w.check(a.Rename(ctx, meta.Rename{FromDir: meta.Root, FromName: "tmp", ToDir: meta.Root, ToName: "f"}))
		h := b.locked("f")
		w.check(h.Append(ctx, []byte("-b")))
		a.set(func() { a.cut = false })
		time.Sleep(term)
		b.close(h)
		b.want("f", "0123456789-b")
		b.want(b.names()[1], "late")
	})
}

func TestADeadProcessDoesNotWriteUnderAnothersLock(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		for range contendedRecalls {
			a.append("f", "a")
			b.append("f", "b")
		}
		h, release := a.locked("f"), a.holdUploads()
		brief, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		if err := errors.Join(h.WriteAt(ctx, []byte("AAAA"), 0), h.Sync(brief)); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("got %v", err)
		}
		a.restart(a.disk)
		b.locked("f")
		release()
		w.check(a.Drain(ctx))
		b.want("f", "0123456789ababab")
	})
}

func TestARemovedFileHasOneLockHolder(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		here, there, try := a.open("f", Access{}), b.open("f", Access{}), exclusive
		try.Waiting = false
		w.check(errors.Join(a.Remove(ctx, meta.Remove{Dir: meta.Root, Name: "f"}), a.Sync(ctx), here.SetLock(ctx, try, nil)))
		if err := there.SetLock(ctx, try, nil); !errors.Is(err, meta.ErrLocked) {
			t.Errorf("got %v", err)
		}
	})
}

func TestUnlockingThroughAnotherDescriptor(t *testing.T) {
	pair(t, func(w *world, a, _ *node) {
		h := a.locked("f")
		w.check(a.open("f", Access{}).SetLock(ctx, unlock, nil))
		time.Sleep(2 * idleAfter)
		w.check(h.Append(ctx, []byte("!")))
	})
}

func TestLocksSurviveAnOutageOfTheQuorum(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		h := a.locked("f")
		w.check(a.Sync(ctx))
		a.set(func() { a.cut, b.cut = true, true })
		time.Sleep(2 * term)
		synctest.Wait() // an expiry that is sent at this very instant is lost like the rest
		b.set(func() {
			close(w.elected)
			b.cut, w.elected = false, make(chan struct{})
		})
		time.Sleep(time.Second)
		a.set(func() { a.cut = false })
		time.Sleep(term)
		w.check(h.lockLost())
	})
}
