package pool

import (
	"flag"
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

var backlogOps = flag.Int("backlog", 100_000, "how many ops wait in BenchmarkBacklog")

// BenchmarkBacklog follows a node that writes small files offline, restarts, hears of
// another node's commit, and comes home. Its database is as a daemon has it, on disk.
func BenchmarkBacklog(b *testing.B) {
	for b.Loop() {
		c := newCore(b)
		fs := disk.OS(b.TempDir())
		open := func(n *node) {
			db, err := kv.Open(fs, "state", kv.Options{CacheBytes: 28 << 20, WriteBufferBytes: 8 << 20})
			check(b, err)
			n.db = db
		}
		timed := func(unit string, do func()) {
			start := time.Now()
			do()
			b.ReportMetric(time.Since(start).Seconds(), unit)
		}
		n, other := c.join(1, open), c.join(2)

		start := time.Now()
		for i, dir := 0, top; i < *backlogOps/2; i++ {
			if i%1000 == 0 {
				dir = n.mkdir(top, fmt.Sprint("dir", i))
			}
			n.file(dir, fmt.Sprint("file", i), 100)
		}
		check(b, n.Sync())
		last, _ := n.Last()
		b.ReportMetric(float64(last)/time.Since(start).Seconds(), "issued/s")
		n.blobs = newBlobs()
		timed("restart-s", func() {
			n.stop()
			open(n)
			n.start()
		})

		other.mkdir(top, "other")
		other.connect(true)
		check(b, other.Wait(b.Context(), 1))
		timed("rebuild-s", func() {
			before := n.edition()
			for n.catchUp(); n.edition() == before; {
				time.Sleep(time.Millisecond)
			}
		})
		var mem runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&mem)
		b.ReportMetric(float64(mem.HeapAlloc)/(1<<20), "heap-MiB")

		timed("drain-s", func() {
			n.connect(true)
			check(b, n.Wait(b.Context(), last))
		})
		b.ReportMetric(float64(c.length()), "commands")
		n.read(func(t meta.Tree) error {
			_, err := t.Lookup(top, "other")
			return err
		})
		n.stop()
	}
}
