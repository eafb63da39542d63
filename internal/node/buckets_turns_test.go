package node

import (
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/ledger"
	"github.com/fluidfs/fluidfs/meta"
)

func TestSpaceComesBackThoughLaptopsRunOnlyBriefly(t *testing.T) {
	const fileBytes = 300 << 10
	simulateBuckets(t, func(c *cloud) {
		ash := c.laptop("ash")
		c.must(ash.served.AmendPolicy(c.t.Context(), "/", control.Amendment{Retention: new("all:5m")}))
		c.must(ash.write("f", incompressible("f", fileBytes)))
		ash.stop()
		birch := c.laptop("birch")
		birch.stop()
		for turn, l := range []*laptop{ash, birch, ash, birch, ash, birch} {
			l.start()
			c.must(l.write("f", strings.Repeat("x", turn)))
			time.Sleep(4 * time.Minute)
			if warnings := l.status().Warnings; len(warnings) > 0 {
				c.t.Errorf("in turn %d: %q", turn, warnings)
			}
			l.stop()
		}
		if left := c.bytesIn("west"); left > fileBytes/2 {
			c.t.Errorf("%d bytes are left", left)
		}
	})
}

// aLongDay spares a test the polls of one.
type aLongDay struct{ meta.Witness }

func (aLongDay) Since(uint64) time.Duration { return 25 * time.Hour }

func TestALaptopInADrawerIsNamedOnceItHoldsSomethingBack(t *testing.T) {
	simulateBuckets(t, func(c *cloud) {
		ash := c.laptop("ash")
		c.must(ash.served.AmendPolicy(c.t.Context(), "/", control.Amendment{Retention: new("all:5m")}), ash.write("f", "one"), ash.sync())
		c.laptop("birch").stop()
		c.must(ash.write("f", "two"))
		time.Sleep(2 * collectFirstAfter)
		tick, err := from(ash.Node, ident.Top, func(t meta.Tree) (meta.Task, error) { return t.Tick(meta.KeepFor(time.Hour), aLongDay{}) })
		c.must(err)
		ash.served.(*BucketNode).ledger.Part(ledger.Container).Propose(meta.Command{Notice: &meta.Chore{Task: tick}}.Encode())
		time.Sleep(collectEvery)
		if warnings := ash.status().Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], "held back by birch") {
			c.t.Errorf("the warnings are %q", warnings)
		}
	})
}

func TestAStopWaitsForBucketsThatAreSlow(t *testing.T) {
	simulateBuckets(t, func(c *cloud) {
		ash := c.laptop("ash")
		c.faults.RoundTrip = 3 * time.Second
		c.update()
		c.must(ash.plant(files{"d/": ""}))
		ash.stop()
		c.faults.RoundTrip = bucketRoundTrip
		time.Sleep(time.Minute)
		c.must(c.laptop("birch").has(files{"d/": ""}))
	})
}
