package node

import (
	"testing"
	"time"
)

func TestFilesComeOutOfBucketsThatRefuseWrites(t *testing.T) {
	simulateBuckets(t, func(c *cloud) {
		birch := c.laptop("birch")
		birch.stop()
		tree := files{"big": incompressible("big", 300<<10)}
		ash := c.laptop("ash")
		c.must(ash.plant(tree))
		ash.stop()

		c.faults.ReadOnly = true
		birch.start()
		time.Sleep(time.Minute)
		c.must(birch.has(tree))
		for _, b := range birch.status().Buckets {
			if b.Fault == "" {
				c.t.Errorf("%s shows no fault", b.URL)
			}
		}

		c.faults.ReadOnly = false
		c.update()
		time.Sleep(time.Minute)
		c.must(birch.write("more", "again"), birch.sync())
	})
}
