package volume

import "testing"

// An editor keeps a file open, so the mount goes on showing the version that it read.
func TestAVersionThatAHoldHidesIsNotDestroyed(t *testing.T) {
	save := func(edge *node) {
		edge.create("tmp", "saved")
		edge.w.check(edge.rename("tmp", "f"))
	}
	for _, c := range []struct {
		act  func(edge *node)
		want []string
	}{
		{func(edge *node) { edge.unlink("f") }, []string{"f=unseen"}},
		{save, []string{"f=unseen", "f.conflict-n2=saved"}},
	} {
		withEdge(t, func(_ *world, core, edge *node) {
			core.create("f", "read")
			rest()
			h := edge.open("f", Access{Write: true})
			core.rewrite("f", "unseen")
			rest()
			edge.want("f", "read")
			c.act(edge)
			edge.close(h)
			edge.comeHome()
			core.wantTree(c.want...)
			edge.wantTree(c.want...)
		})
	}
}

func TestAConflictIsResolvedWhileItsFileIsHeld(t *testing.T) {
	withEdge(t, func(w *world, core, edge *node) {
		core.create("f", "0")
		edge.leave()
		h := edge.open("f", Access{Write: true})
		w.check(h.Append(ctx, []byte("1")))
		w.check(h.Sync(ctx))
		core.rewrite("f", "core")
		edge.comeHome()
		w.check(edge.rename(edge.shownConflicts()[0].At.Name, "f"))
		w.check(h.Append(ctx, []byte("2")))
		edge.close(h)
		edge.comeHome()
		core.wantTree("f=012")
	})
}
