package replication

import (
	"testing"
	"time"
)

// trickle is a rate, in bytes per second, at which a link is slow and never silent.
const trickle = minCodedBytes / 4

func TestAReadDoesNotWaitForASiteThatTrickles(t *testing.T) {
	for name, reader := range map[string]int{"beside another": 3, "that alone is asked": 2} {
		t.Run(name, func(t *testing.T) {
			simulateCoded(t, func(t *testing.T, _ *cluster, n []*node) {
				pieces := noise("f", 4, 16*trickle)
				n[4].write("/f", pieces...)
				n[4].halt()
				n[0].uploadLimit = trickle
				n[0].restart(nil)
				for round := range 2 {
					start := time.Now()
					n[reader].wantRead(pieces[2*round])
					first := time.Since(start)
					n[reader].wantRead(pieces[2*round+1])
					if second := time.Since(start) - first; first > time.Second || second > 0 {
						t.Fatalf("a read took %v, and the next %v", first, second)
					}
					time.Sleep(2 * shunFor)
				}
			})
		})
	}
}

func TestAReaderOnAThinLinkSeldomAsksMoreSitesThanItNeeds(t *testing.T) {
	simulateCoded(t, func(t *testing.T, _ *cluster, n []*node) {
		pieces := noise("f", 8, 2*minCodedBytes)
		n[4].write("/f", pieces...)
		n[2].downloadLimit = trickle
		n[2].restart(nil)
		if got, need := n[2].traffic(func() { n[2].wantRead(pieces...) }), size(pieces)/2; got > need*3/2 {
			t.Errorf("%d bytes travelled for fragments of %d", got, need)
		}
	})
}
