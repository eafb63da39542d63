package gossip

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/meta"
)

func TestABacklogTravelsOnceWhenRoundsCross(t *testing.T) {
	const backlog = 64
	for writer := range 2 {
		t.Run(fmt.Sprint("from node ", writer+1), func(t *testing.T) {
			simulate(t, func(t *testing.T) {
				settings := roundsOnly()
				settings.Interval = time.Hour
				w := running(t, edges("a", "b"), settings)
				change := meta.SetXattr{Ino: meta.Root, Name: "user.x", Value: strings.Repeat("v", 30<<10)}
				for range backlog {
					_, err := w.nodes[writer].pools.Get(top).Issue(new(change), pool.Content{})
					check(t, err)
				}
				w.nodes[writer].create(top, "last")
				time.Sleep(time.Second)

				failures := make(chan error, 2)
				for i, n := range w.nodes {
					go func() {
						time.Sleep(time.Duration(i+1) * time.Millisecond)
						_, err := n.round(w.nodes[1-i].ID)
						failures <- err
					}()
				}
				ops := 0
				for _, c := range w.record(5 * time.Second) {
					request, reply := c.messages(t)
					ops += request.ops() + reply.ops()
				}
				check(t, errors.Join(<-failures, <-failures))
				w.await(time.Second, top, "last", w.nodes...)
				if ops > backlog*3/2 {
					t.Errorf("%d ops travelled, for a backlog of %d", ops, backlog)
				}
			})
		})
	}
}
