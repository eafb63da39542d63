package rpc

import (
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/fluidfs/fluidfs/internal/bubble"
)

func TestACrewGrowsWithItsWorkAndShrinksAgain(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		c := newCrew()
		defer c.dismiss()
		for range 2 {
			var begun atomic.Int32
			finish := make(chan struct{})
			for range 3 * warmGoroutines {
				c.Go(func() {
					begun.Add(1)
					<-finish
				})
			}
			synctest.Wait()
			if n := begun.Load(); n != 3*warmGoroutines {
				t.Errorf("%d have begun", n)
			}
			close(finish)
			synctest.Wait()
			if n := c.idle.Load(); n == 0 || n > warmGoroutines {
				t.Errorf("%d are idle", n)
			}
		}
	})
}
