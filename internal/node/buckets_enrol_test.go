package node

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

func (l *laptop) members() (names []string) {
	for _, m := range l.status().Nodes {
		names = append(names, m.Name+"@"+m.Site)
	}
	return names
}

func TestLaptopsThatFoundAtOnceGetOneDirectoryAndNamesOfTheirOwn(t *testing.T) {
	simulateBuckets(t, func(c *cloud) {
		c.faults.Jitter = bucketRoundTrip
		first, second := c.describe(""), c.describe("")
		var starts errgroup.Group
		for _, start := range []func(context.Context) error{first.prepare(c.flags()), second.prepare(c.flags())} {
			starts.Go(func() error { return start(c.t.Context()) })
		}
		c.must(starts.Wait(), first.write("f", "1"), second.write("g", "2"), first.sync(), second.sync())
		c.must(second.has(files{"f": "1", "g": "2"}))

		late := c.describe(hostName())
		wantError(c.t, late.join(), "has a node named")
		late.Name, late.Site = "late", "home"
		late.start()
		if got := late.members(); len(got) != 3 || got[0] != hostName()+"@"+hostName() || !strings.HasSuffix(got[1], "-2") || got[2] != "late@home" {
			c.t.Fatalf("the members are %q", got)
		}
	})
}

func TestAFirstStartOnBucketsGoesOnAfterAPowerLoss(t *testing.T) {
	simulateBuckets(t, func(c *cloud) {
		ash, rng := c.describe("ash"), rand.New(rand.NewPCG(1, 0))
		var losses int
		for ; ash.Node == nil; losses++ {
			ctx, stop := context.WithCancel(c.t.Context())
			start, remains := ash.prepare(c.flags()), make(chan *disktest.Mem, 1)
			loss := time.AfterFunc(time.Duration(losses)*bucketRoundTrip, func() {
				ash.setOffline(true)
				remains <- ash.disk.Crash(rng)
				stop()
			})
			err := start(ctx)
			if loss.Stop() {
				c.must(err)
			} else if ash.disk, ash.offline = <-remains, false; err == nil {
				ash.halt()
			}
			stop()
		}
		if got := ash.members(); losses < 5 || !slices.Equal(got, []string{"ash@ash"}) {
			c.t.Fatalf("after %d losses, the members are %q", losses, got)
		}
		c.must(ash.write("f", "1"), ash.sync(), c.laptop("birch").has(files{"f": "1"}))
	})
}

func TestACopyOfADataDirectoryLosesNothingInSilence(t *testing.T) {
	simulateBuckets(t, func(c *cloud) {
		ash, twin := c.laptop("ash"), c.describe("ash")
		c.must(ash.write("f", "both have this"), ash.sync())
		twin.disk = ash.disk.Clone()
		c.must(ash.write("g", "the original's"), ash.sync())

		var logged strings.Builder // read only while the node is stopped
		twin.Log = slog.New(slog.NewTextHandler(&logged, nil))
		twin.setOffline(true)
		twin.start()
		c.must(twin.write("h", "the copy's, under the same ids"))
		for range 2 {
			twin.setOffline(false)
			twin.says(control.Danger, "a copy", true)
			wantError(c.t, twin.sync(), "copy out")
			c.must(twin.has(files{"f": "both have this", "h": "the copy's, under the same ids"}))
			twin.stop()
			if !*showLogs && !strings.Contains(logged.String(), "work that can never commit") {
				c.t.Errorf("its stop does not say that the work is stranded:\n%s", &logged)
			}
			logged.Reset()
			twin.start()
		}
		c.must(ash.sync(), ash.has(files{"f": "both have this", "g": "the original's"}))
	})
}
