package bubble

import (
	"runtime"
	"sync"
	"testing"
	"time"
)

// With synctest.Test in its place, this crashes the race detector.
func TestGoroutinesFireTimersAtOnce(t *testing.T) {
	before := runtime.GOMAXPROCS(0)
	Test(t, func(*testing.T) {
		var all sync.WaitGroup
		for range 4 {
			all.Go(func() {
				for range 20_000 {
					<-time.After(0)
				}
			})
		}
		all.Wait()
	})
	if after := runtime.GOMAXPROCS(0); after != before {
		t.Errorf("GOMAXPROCS was %d, and is %d after the bubble", before, after)
	}
}
