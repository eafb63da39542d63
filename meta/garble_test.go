package meta

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// An error or a panic in Apply would stop every node, at every start.
func TestNoGarbledCommandStopsALog(t *testing.T) {
	w := newWorld(t)
	w.run(2, "mkdir d; put d/f 1; put g 2; tag g user.x; ln d/f h; mv d e; chmod g 7; rm h")
	w.run(3, "put f 3")
	w.all[2].take(2, TopOf(2), WriteRight)
	w.all[2].ops(2, &Resign{})
	w.all[2].notify(w.move("two/g", "two/three/f").ID.Forget())
	w.move("two/three/f", "two/e/f")
	w.all[2].ops(3, &Concede{must(w.Resolve("two/e/f")).Ino, 5, passage{transfer: TransferID{To: 3}}})
	w.all[2].ops(3, &Graft{Container: 4, Dir: TopOf(2), Name: "e", Insists: true}, &Prune{Container: 4}, &Seal{})
	w.run(2, "mkdir e/sub; mv e/sub top; save e/k 4")

	rapid.Check(t, func(t *rapid.T) {
		log, store := w.all[ident.Container(rapid.IntRange(2, 3).Draw(t, "container"))].log, kv.NewOverlay(nil)
		failsAt := rapid.IntRange(1, 2*len(log)).Draw(t, "failover")
		for i, command := range log {
			garbled := slices.Clone(command)
			for range min(i, rapid.IntRange(0, 2).Draw(t, "changes")) {
				garbled[rapid.IntRange(1, len(garbled)-1).Draw(t, "at")] ^= rapid.Byte().Draw(t, "bits")
			}
			if i == failsAt {
				must(Failover(store, uint64(i), 1, 1))
			}
			for _, data := range [][]byte{garbled, command} {
				cmd, err := DecodeCommand(data)
				if err != nil {
					continue
				}
				if i >= failsAt {
					cmd, _ = cmd.Orphaned()
				}
				if _, err := Apply(store, uint64(i+1), cmd); err != nil {
					t.Fatalf("%+v: %v", cmd, err)
				}
			}
		}
	})
}
