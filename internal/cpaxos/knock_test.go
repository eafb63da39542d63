package cpaxos

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func TestNobodyStarves(t *testing.T) {
	for _, busy := range []int{1, 2} {
		simulate(t, 3, func(w *world) {
			far := w.join(trip)
			insist := func(c *client, value string) {
				for won := false; !won && !w.Failed(); {
					c.read()
					var err error
					won, err = c.try(value)
					w.check(err)
				}
			}
			var near []*client
			for range busy {
				near = append(near, w.join(20*ms))
			}
			var all sync.WaitGroup
			// It takes some tens of round trips, and more by chance.
			until := time.Now().Add(2000 * trip)
			var served atomic.Bool
			for i, c := range near {
				all.Go(func() {
					for n := 0; !served.Load() && time.Now().Before(until); n++ {
						value := fmt.Sprint(i, "-", n)
						if won, _ := c.try(value); !won {
							insist(c, value)
						}
					}
				})
			}
			time.Sleep(trip)
			if insist(far, "far"); !time.Now().Before(until) {
				w.Errorf("a far proposer got in only when %d near ones had stopped", busy)
			}
			served.Store(true)
			all.Wait()
		})
	}
}
