package volume

import (
	"testing"

	"github.com/fluidfs/fluidfs/meta"
)

// The ops before a batch may settle between its being taken and its being prepared.
func TestOnlyAHoleMakesACommandSkip(t *testing.T) {
	inWorld(t, func(w *world) {
		n := w.add()
		n.create("first", "")
		w.check(n.Sync(ctx))
		n.set(func() { n.cut = true })
		n.create("second", "")
		batch, s, prepared := n.top.outbox.pending(), shipper{c: n.top}, shipment{}
		w.check(s.prepare(ctx, &prepared, batch, batch[0].op.Seq-2))
		cmd, err := meta.DecodeCommand(prepared.commands[0])
		if w.check(err); cmd.Skips {
			t.Error("as an orphan, it could overtake the ops that it builds on")
		}
	})
}
