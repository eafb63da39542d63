package bucket

import (
	"io"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
)

func TestNoUploadEndsBeforeItsRivalsHaveBegun(t *testing.T) {
	for rivals, want := range map[int]time.Duration{3: 200*time.Millisecond + gateHold, 2: gateLimit} {
		bubble.Test(t, func(t *testing.T) {
			ctx, began := withGate(t.Context(), 3), time.Now()
			var first atomic.Int64
			each(rivals, func(i int) error {
				time.Sleep(time.Duration(i) * 100 * time.Millisecond)
				if got, _ := io.ReadAll(iotest.OneByteReader(gated(ctx, []byte("body")))); string(got) != "body" {
					t.Errorf("the body is %q", got)
				}
				first.CompareAndSwap(0, int64(time.Since(began)))
				return nil
			})
			if got := time.Duration(first.Load()); got != want {
				t.Errorf("the first of %d ended after %v, want %v", rivals, got, want)
			}
		})
	}
}
