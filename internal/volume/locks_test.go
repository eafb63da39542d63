package volume

import (
	"errors"
	"sync"
	"testing"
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
	pair(t, func(w *world, a, b *node) {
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
		a.reach.cutOff.Store(true)
		if err := h.Release(ctx); !errors.Is(err, ErrTimeout) {
			t.Errorf("got %v", err)
		}
		a.reach.lost.ring()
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
