package volume

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheContentOfARefusedWriteIsLetGoThoughItsCallerHasLeft(t *testing.T) {
	pair(t, func(w *world, a, _ *node) {
		refused := put("/f", strings.Repeat("x", 1000))
		refused.IfAbsent = true
		a.writes(put("/warm", ""))
		rest()
		var before, after int
		a.set(func() { before = a.released })
		a.latency.Store(int64(time.Second))
		hasty, cancel := context.WithTimeout(ctx, time.Second/2)
		defer cancel()
		_, err := a.Paths().Write(hasty, refused)
		w.wantErr(err, context.DeadlineExceeded)
		rest()
		if a.set(func() { after = a.released }); after != before+1 {
			t.Errorf("the blobs of %d writes were let go", after-before)
		}
	})
}

func TestAReadByPathKeepsItsVersionFromExpiring(t *testing.T) {
	pair(t, func(w *world, a, _ *node) {
		a.writes(put("/f", "old"))
		reading, stop := context.WithCancel(ctx)
		defer stop()
		_, _, _, err := a.Paths().Open(reading, "/f", "", nil)
		w.check(err)
		a.writes(put("/f", "new"))
		for _, want := range []int{1, 0} {
			if kept, err := committed(a.top, a.top.kept); len(kept) != want || err != nil {
				t.Errorf("it keeps %v, %v; want %d", kept, err, want)
			}
			stop()
			synctest.Wait()
		}
	})
}
