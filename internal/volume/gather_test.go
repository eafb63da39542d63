package volume

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

func TestACrowdSharesBatchesAndALoneCallerNeverWaits(t *testing.T) {
	const crowd, each, commit = 8, 20, 2 * time.Millisecond
	inWorld(t, func(w *world) {
		w.add()
		n := w.add()
		n.writes(put("/d/first", ""))
		n.latency.Store(int64(commit))
		batches := 0
		w.onPropose = func(_ *node, _ ident.Container, cmd meta.Command) bool {
			if len(cmd.Ops) > 0 && cmd.Ops[0].IsRequest() {
				batches++
			}
			return false
		}
		tree := n.Paths()
		call := func(caller int) {
			for range each {
				time.Sleep(time.Duration(caller) * commit / crowd)
				if _, err := tree.Write(ctx, put(fmt.Sprint("/d/", caller), "x")); err != nil {
					t.Error(err)
				}
			}
		}
		var all sync.WaitGroup
		for caller := range crowd {
			all.Go(func() { call(caller) })
		}
		if all.Wait(); batches > each+2 {
			t.Errorf("%d callers with %d writes each took %d batches", crowd, each, batches)
		}

		time.Sleep(maxGathering)
		began := time.Now()
		if call(0); time.Since(began) != each*commit {
			t.Errorf("%d writes of a lone caller took %v", each, time.Since(began))
		}
	})
}
