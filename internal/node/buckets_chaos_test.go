package node

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

var bucketSeeds = flag.Uint64("bucket-seeds", 1, "how many runs of crashes on buckets to make")

// Each laptop writes files of its own, so all that was synced must be there at the end, unforked.
func TestLaptopsOnBucketsOutliveCrashesAndFaults(t *testing.T) {
	for seed := range *bucketSeeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulateBuckets(t, func(c *cloud) { crashOnBuckets(c, rand.New(rand.NewPCG(seed, 0))) })
		})
	}
}

func crashOnBuckets(c *cloud, rng *rand.Rand) {
	group, owed := []*laptop{c.laptop("ash"), c.laptop("birch"), c.laptop("cedar", strongly)}, files{}
	calm := c.faults
	c.faults.Jitter, c.faults.LoseRequests, c.faults.LoseAnswers, c.faults.Throttle = bucketRoundTrip, 0.03, 0.03, 0.03
	c.faults.Double, c.faults.Late, c.faults.Linger = 0.03, 0.03, 10*time.Second
	for step := range 24 {
		clear(c.down)
		c.setDown(c.names[rng.IntN(len(c.names))], rng.IntN(3) == 0)
		l, name := group[rng.IntN(len(group))], fmt.Sprint("f", step)
		content := incompressible(name, 1+rng.IntN(20<<10))
		if l.put(name, content, writing{truncate: true, fsync: true}) == nil {
			owed[name] = content
		}
		time.Sleep(time.Duration(rng.IntN(3000)) * time.Millisecond)
		switch rng.IntN(6) {
		case 0:
			l.crash(l.kill)
			l.start()
		case 1:
			l.crash(func() { l.losePower(rng) })
			l.start()
		case 2:
			_, _ = l.tryGC() // with a bucket down it does only a part
		}
	}
	c.faults = calm
	clear(c.down)
	c.update()
	for _, l := range group {
		l.commit()
	}
	found, err := c.laptop("dogwood").files()
	c.must(err)
	for name, content := range owed {
		if found[name] != content {
			c.t.Errorf("%s was synced, and has %d bytes of %d", name, len(found[name]), len(content))
		}
	}
	if len(owed) < 12 || len(group[0].conflicts()) > 0 {
		c.t.Errorf("%d files were synced, with the conflicts %+v", len(owed), group[0].conflicts())
	}
	c.show(found, group[0].computer, group[1].computer, group[2].computer)
	c.eventually(func() error {
		if faults := group[0].fsck("/"); len(faults) > 0 {
			return fmt.Errorf("fsck finds %q", faults)
		}
		return nil
	})
}
