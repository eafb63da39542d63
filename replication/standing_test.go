package replication

import (
	"testing"
	"time"
)

// These allow for no lag, unlike Standing.
func (s *Service) CaughtUp() bool   { return Worst(s.arrears(0)) == KeepingUp }
func (c *Container) CaughtUp() bool { return c.standing(0) == KeepingUp }

func TestAHolderStallsOnWhatIsOutOfReach(t *testing.T) {
	simulate(t, 1, 1, func(t *testing.T, c *cluster, n []*node) {
		n[0].write("/a", noise("a", 2, kib)...)
		n[0].halt()
		c.assign(c.top, on(2))
		for range 10 { // it goes back to the gap several times
			settle()
			if got := n[1].Standing(); got != Stalled {
				t.Fatalf("its standing is %d", got)
			}
		}
		n[0].start()
		time.Sleep(2 * maxRetryPause)
		if got := n[1].Standing(); got != KeepingUp {
			t.Fatalf("with the copy back its standing is %d", got)
		}
	})
}
