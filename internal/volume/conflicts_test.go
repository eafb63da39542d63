package volume

import (
	"errors"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// apart lets a do some work under its lease, which b's outlasts. Then a is back.
func apart(a *node, first, meanwhile func()) {
	a.w.check(a.Sync(ctx))
	a.set(func() { a.cut = true })
	first()
	meanwhile()
	synctest.Wait()
	a.set(func() { a.cut = false })
}

func (n *node) conflicts() (open []meta.Conflict) {
	n.w.t.Helper()
	n.w.check(n.top.replica.Read(func(t meta.Tree) (err error) {
		open, err = t.Conflicts(100, func(meta.Conflict) bool { return true })
		return err
	}))
	return open
}

// wantCopy checks that there is one conflict, and what its copy holds.
func (n *node) wantCopy(content string) meta.Conflict {
	n.w.t.Helper()
	n.names()
	open := n.conflicts()
	if len(open) != 1 {
		n.w.t.Fatalf("conflicts %+v among %q", open, n.names())
	}
	n.want(open[0].At.Name, content)
	return open[0]
}

func (w *world) wantForked(err error) {
	w.t.Helper()
	if !errors.Is(err, ErrForked) {
		w.t.Errorf("got %v, want a fork", err)
	}
}

func TestALateWriteForksAndSaysSo(t *testing.T) {
	for _, bySnapshot := range []bool{false, true} {
		pair(t, func(w *world, a, b *node) {
			h := a.open("f", Access{Write: true})
			apart(a, func() {
				w.check(errors.Join(h.Append(ctx, []byte("-a")), h.Flush(ctx)))
			}, func() {
				b.append("f", "-b")
				w.check(b.top.resign(ctx))
				a.set(func() { a.deaf = bySnapshot })
			})
			if bySnapshot {
				for len(b.conflicts()) == 0 {
					w.check(wait.For(ctx, resendDelay))
				}
				a.set(func() {
					a.deaf, a.followers[ident.Top].cutBack = false, true
				})
			}
			w.wantForked(h.Sync(ctx))
			w.wantForked(a.Sync(ctx))
			w.check(errors.Join(h.Sync(ctx), a.Sync(ctx)))
			synctest.Wait()
			a.kernel.with(func() {
				if !slices.Contains(a.kernel.pages, h.f.ino) {
					t.Error("the kernel still has the loser's pages")
				}
			})
			a.close(h)
			for _, n := range []*node{a, b} {
				n.want("f", "0123456789-b")
				n.wantCopy("0123456789-a")
			}
		})
	}
}

func TestADraftFollowsItsBaseToTheCopy(t *testing.T) {
	for want, truncateTo := range map[string]int64{"0123456789-a-more": 12, "-more": 0} {
		pair(t, func(w *world, a, b *node) {
			h := a.open("f", Access{Write: true})
			apart(a, func() {
				a.append("f", "-a")
				w.check(errors.Join(h.Truncate(ctx, truncateTo), h.Append(ctx, []byte("-more"))))
			}, func() { b.append("f", "-b") })
			w.wantForked(h.Flush(ctx))
			w.wantForked(a.Sync(ctx))
			b.want("f", "0123456789-b")
			b.wantCopy(want)
		})
	}
}

func TestAFileThatLostItsNameWhileOpenKeepsItsContent(t *testing.T) {
	for _, theirs := range []string{"", "other", "mine"} {
		pair(t, func(w *world, a, b *node) {
			var h *Handle
			apart(a, func() {
				var err error
				h, _, err = a.CreateOpen(ctx, meta.Create{Dir: meta.Root, Name: "g"}, Access{Write: true})
				w.check(errors.Join(err, h.WriteAt(ctx, []byte("mine"), 0)))
			}, func() { b.create("g", theirs) })
			w.check(a.Drain(ctx))
			err := h.Sync(ctx)
			if b.want("g", theirs); theirs == "mine" {
				w.check(errors.Join(err, a.Sync(ctx)))
				b.wantNames("f", "g")
				return
			}
			w.wantForked(err)
			b.wantCopy("mine")
		})
	}
}

func TestALateRemovalSparesAnEdit(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		apart(a, func() { w.check(a.Remove(ctx, meta.Remove{Dir: meta.Root, Name: "f"})) }, func() { b.append("f", "-b") })
		w.check(a.Sync(ctx))
		a.want("f", "0123456789-b")
	})
}

func TestResolvingTellsTheKernel(t *testing.T) {
	pair(t, func(w *world, a, b *node) {
		apart(a, func() { a.rewrite("f", "a") }, func() { b.rewrite("f", "b") })
		w.wantForked(a.Sync(ctx))
		k := a.wantCopy("a")
		a.create("takes the lease", "")
		synctest.Wait()
		a.kernel.with(func() { a.kernel.entries = nil })
		w.check(a.KeepCopy(ctx, k))
		a.kernel.with(func() {
			if !slices.Contains(a.kernel.entries, "f") || !slices.Contains(a.kernel.entries, k.At.Name) {
				t.Errorf("it dropped %q", a.kernel.entries)
			}
		})
		if b.want("f", "a"); len(b.conflicts()) > 0 {
			t.Error("the conflict is still open")
		}
	})
}
