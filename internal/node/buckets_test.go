package node

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/volume"
)

func TestLaptopsThatNeverMeetShareADirectory(t *testing.T) {
	simulateBuckets(t, func(c *cloud) {
		tree := files{"src/": "", "src/a.go": "package a", "src/big": incompressible("big", 1500<<10), "src/empty": ""}
		ash := c.laptop("ash")
		c.must(ash.plant(tree))
		ash.stop()

		birch := c.laptop("birch")
		c.must(birch.has(tree), birch.write("src/a.go", "package b"), birch.remove("src/empty"))
		birch.says(control.OK, "safe", true)
		birch.stop()

		ash.start()
		c.must(ash.has(files{"src/": "", "src/a.go": "package b", "src/big": tree["src/big"]}))
		history := ash.revisions("/src/a.go")
		if len(history) != 2 || history[0].Node != "birch" || history[1].Node != "ash" {
			c.t.Fatalf("the history is %+v", history)
		}
		page, err := ash.History(c.t.Context(), control.Query{Path: "/", Last: 1})
		if err != nil || page.Warning != "" || len(page.Events) != 1 || page.Events[0].Node != "birch" || page.Events[0].Path != "/src/empty" {
			c.t.Fatalf("the log ends with %+v, %v", page, err)
		}
		ash.restore(control.Restoration{Path: "/src/a.go", Version: history[1].Version}, 1)
		ash.restore(control.Restoration{Path: "/src/empty"}, 1)
		ash.snap("/", "kept")
		c.must(ash.removeAll("src"))
		ash.stop()

		birch.start()
		birch.restore(control.Restoration{Path: "/src", Snapshot: "kept"}, 3)
		c.must(birch.has(tree))
		birch.wantFsck("/")
	})
}

func TestWorkAwayFromTheBucketsForksAndIsResolved(t *testing.T) {
	simulateBuckets(t, func(c *cloud) {
		ash := c.laptop("ash")
		c.must(ash.plant(files{"pinned": "here", "plan": "one"}), ash.sync())
		birch := c.laptop("birch")
		c.must(birch.pin("/"))
		birch.stop()

		birch.setOffline(true)
		birch.start()
		birch.says(control.Notice, "out of reach, and everything written here has been committed", true)
		c.must(birch.has(files{"pinned": "here", "plan": "one"}), birch.write("plan", "birch's"), ash.write("plan", "ash's"), ash.sync())
		birch.says(control.Warning, "only on this machine", true)
		if err := birch.sync(); !errors.Is(err, volume.ErrTimeout) {
			c.t.Fatalf("a sync away from the buckets gave %v", err)
		}
		birch.stop()

		birch.setOffline(false)
		birch.start()
		birch.commit()
		c.show(files{"pinned": "here", "plan": "ash's", "plan.conflict-birch": "birch's"}, ash.computer, birch.computer) // ash polls
		ash.says(control.Notice, "1 conflict", true)
		c.must(ash.Resolve(c.t.Context(), "/plan", control.KeepCopy), ash.sync(), birch.sync())
		c.must(birch.has(files{"pinned": "here", "plan": "birch's"}))
	})
}

func TestStrongMountsOnBucketsSeeEachOtherAtOnce(t *testing.T) {
	simulateBuckets(t, func(c *cloud) {
		ash, birch := c.laptop("ash", strongly), c.laptop("birch", strongly)
		for i, pair := range [][2]*laptop{{ash, birch}, {birch, ash}, {ash, birch}} {
			time.Sleep(10 * time.Minute) // so that no poll is due
			c.must(pair[0].write("f", fmt.Sprint(i)))
			pair[1].wantContent("f", fmt.Sprint(i))
		}
		c.setDown("east", true)
		c.must(ash.write("f", "with two"))
		birch.wantContent("f", "with two")
		ash.says(control.Warning, "s3://east is down", true)
		c.setDown("west", true)
		if _, err := birch.read("f"); !errors.Is(err, volume.ErrTimeout) {
			c.t.Fatalf("a read with one bucket of three gave %v", err)
		}
		birch.says(control.Danger, "Too few buckets", false)
		c.setDown("west", false)
		c.show(files{"f": "with two"}, birch.computer)
	})
}

func TestBucketsThatWereAwayEmptiedOrReplacedAreFilledIn(t *testing.T) {
	const fileBytes = 200 << 10
	for _, layout := range []bucket.Layout{{Data: 1, Parity: 2}, {Data: 2, Parity: 1}} {
		t.Run(layout.String(), func(t *testing.T) {
			simulateBuckets(t, func(c *cloud) {
				c.layout = layout
				tree, share := files{"f": incompressible("f", fileBytes)}, fileBytes/layout.Data
				ash := c.laptop("ash")
				c.setDown("east", true)
				c.must(ash.plant(tree), ash.sync())
				ash.says(control.Warning, "s3://east is down", true)
				ash.stop()

				c.setDown("east", false)
				birch := c.laptop("birch")
				birch.fills("east", share)
				birch.stop()

				c.buckets["north"].Empty()
				ash.start()
				ash.fills("north", share)
				ash.wantFsck("/")
				ash.stop()

				c.buckets["west"].Destroy()
				c.buckets["south"], c.names = buckettest.NewMemory(), []string{"east", "north", "south"}
				wantError(c.t, birch.join(), "--replace-bucket")
				c.must(birch.tryStart(Buckets{Addresses: c.addresses(c.names...), Replace: c.addresses("south")[0]}))
				birch.fills("south", share)
				birch.wantFsck("/")
				birch.stop()

				c.buckets["east"].Destroy() // so the new one has to vote, and to supply content
				c.must(ash.join())
				tree["g"] = "after"
				c.must(ash.write("g", tree["g"]), ash.sync(), c.laptop("cedar").has(tree))
			})
		})
	}
}

func TestCollectionWaitsForALaptopUntilThatIsRemoved(t *testing.T) {
	const fileBytes = 300 << 10
	simulateBuckets(t, func(c *cloud) {
		ctx, ash := c.t.Context(), c.laptop("ash")
		c.must(ash.write("old", incompressible("old", fileBytes)), ash.write("kept", "kept"), ash.sync())
		birch := c.laptop("birch")
		birch.stop()

		c.must(ash.remove("old"), ash.sync())
		if done := ash.gc(); !slices.Equal(done.HeldBackBy, []string{"birch"}) || c.bytesIn("east") < fileBytes {
			c.t.Fatalf("with birch away, a collection gave %+v and left %d bytes", done, c.bytesIn("east"))
		}
		if s := ash.status(); s.Nodes[0].HoldsBack || !s.Nodes[1].HoldsBack || s.Health.Level != control.OK {
			c.t.Fatalf("the status is %+v", s)
		}
		birch.setOffline(true)
		birch.start()
		c.must(birch.write("late", "never"))
		birch.stop()

		_, err := ash.served.RemoveNode(ctx, "birch", false, nil)
		wantError(c.t, err, "--accept-loss")
		_, err = ash.served.RemoveNode(ctx, "ash", true, nil)
		wantError(c.t, err, "itself")
		_, err = ash.served.RemoveNode(ctx, "birch", true, nil)
		c.must(err)
		if done := ash.gc(); done.FreedBucketBytes < 3*fileBytes || len(done.HeldBackBy) > 0 || c.bytesIn("east") > fileBytes/4 {
			c.t.Fatalf("a collection gave %+v and left %d bytes", done, c.bytesIn("east"))
		}

		birch.setOffline(false)
		birch.start()
		<-birch.Failed()
		if err := birch.Close(ctx); !errors.Is(err, ErrRemoved) {
			c.t.Fatalf("a node that was removed ended with %v", err)
		}
		birch.Node = nil
		if err := birch.join(); !errors.Is(err, ErrRemoved) {
			c.t.Fatalf("its next start gave %v", err)
		}
		again := c.laptop("birch")
		c.must(again.has(files{"kept": "kept"}))
		again.wantFsck("/")
	})
}

func TestARetentionIsSharedAndSpaceComesBackByItself(t *testing.T) {
	const fileBytes = 300 << 10
	simulateBuckets(t, func(c *cloud) {
		ash := c.laptop("ash")
		c.must(ash.served.AmendPolicy(c.t.Context(), "/", control.Amendment{Retention: new("all:1m")}))
		birch := c.laptop("birch")
		if policy := birch.status().Containers[0].Policy; policy.Retention != "all:1m" || policy.Copies != 3 {
			c.t.Fatalf("the policy is %+v", policy)
		}
		c.must(birch.write("f", incompressible("f", fileBytes)), birch.sync(), birch.write("f", "small"), birch.sync())
		time.Sleep(2 * time.Hour)
		if left := c.bytesIn("west"); left > fileBytes/2 {
			c.t.Fatalf("%d bytes are left: %+v", left, ash.status())
		}
		c.must(ash.has(files{"f": "small"}))
		ash.says(control.OK, "safe", true)
		birch.says(control.OK, "safe", true)
	})
}

func TestAnIdleHourOnBucketsCostsLittle(t *testing.T) {
	simulateBuckets(t, func(c *cloud) {
		ash := c.laptop("ash")
		c.must(ash.write("f", "one"), ash.write("f", "two"), ash.sync())
		time.Sleep(90 * time.Minute)
		before := ash.requests()
		time.Sleep(6 * time.Hour)
		after := ash.requests()
		hour := func(requests uint64) float64 { return float64(requests) / 6 }
		gets, dear := hour(after.Get-before.Get), hour(after.Put+after.List-before.Put-before.List)
		c.t.Logf("an idle hour: %.1f GET, %.1f PUT, %.1f LIST, %.1f DELETE", gets, hour(after.Put-before.Put), hour(after.List-before.List), hour(after.Delete-before.Delete))
		if gets > 250 || dear > 20 {
			c.t.Fatal("that is too much")
		}
	})
}

func TestALaptopComesBackAfterItsPartOfTheLogIsGone(t *testing.T) {
	simulateBuckets(t, func(c *cloud) {
		ash, birch := c.laptop("ash", strongly), c.laptop("birch")
		c.must(ash.write("plan", "one"), birch.sync(), birch.pin("/"))
		birch.setOffline(true)
		c.must(birch.write("plan", "birch's"), birch.write("new", "birch's too"))
		birch.stop()

		c.must(ash.write("plan", "ash's"))
		for i, probes := 0, ash.requests().Delete; ash.requests().Delete < probes+200; i++ {
			if i > 2000 {
				c.t.Fatal("the log is never trimmed")
			}
			c.must(ash.chmod("plan", 0o600|uint32(i%8)))
		}
		ash.gc()
		ash.stop()

		birch.setOffline(false)
		birch.start()
		birch.commit()
		want := files{"plan": "ash's", "plan.conflict-birch": "birch's", "new": "birch's too"}
		c.show(want, birch.computer, c.laptop("cedar").computer)
		birch.wantFsck("/")
	})
}
