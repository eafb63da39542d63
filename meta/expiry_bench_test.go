package meta

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// BenchmarkExpiry expires b.N deleted files from a database on disk.
func BenchmarkExpiry(b *testing.B) {
	db := must(kv.Open(disk.OS(b.TempDir()), "state", kv.Options{CacheBytes: 24 << 20, WriteBufferBytes: 8 << 20, FilterBytes: 4 << 20}))
	defer db.Close()
	c := &container{t: b, Tree: Tree{db}}
	var longest time.Duration
	commit := func(cmd Command) {
		began, writes, batch := time.Now(), kv.NewOverlay(db), new(kv.Batch)
		c.index++
		must(Apply(writes, c.index, cmd))
		writes.CopyTo(batch)
		if err := db.Write(batch); err != nil {
			b.Fatal(err)
		}
		longest = max(longest, time.Since(began))
	}
	commit(must(DecodeCommand(Genesis(1, 0, 0, epoch))))
	ino, _ := InoRangeIn(ident.Top, 1)
	cmd, seq := Command{Origin: 1}, uint64(0)
	for i := range b.N {
		ino++
		name := fmt.Sprintf("%08d", i)
		for _, change := range []Change{
			&Create{Dir: Root, Name: name, Ino: ino, Mode: TypeRegular}, &Write{Ino: ino, Recipe: hole(1)}, &Remove{Dir: Root, Name: name},
		} {
			seq++
			cmd.Ops = append(cmd.Ops, Op{Seq: seq, Time: epoch, Change: change})
		}
		if len(cmd.Ops) >= 1024 || i == b.N-1 {
			commit(cmd)
			cmd.Ops = nil
		}
	}

	var pages, heapBytes uint64
	var applying time.Duration
	x := expirer{c, func(n Notice) {
		began := time.Now()
		commit(Command{Notice: n})
		if pages, applying = pages+1, applying+time.Since(began); pages%64 == 1 {
			var m runtime.MemStats
			runtime.ReadMemStats(&m)
			heapBytes = max(heapBytes, m.HeapInuse)
		}
	}, []ident.Node{1}}
	longest = 0
	b.ResetTimer()
	x.age()
	x.expire(Retention{})
	b.StopTimer()
	if r := must(c.Register()); r.Inodes != uint64(b.N) {
		b.Fatalf("%d files expired, of %d", r.Inodes, b.N)
	}
	b.ReportMetric(float64(heapBytes)/(1<<20), "heap-MiB")
	b.ReportMetric(applying.Seconds()*1000/float64(pages), "ms/page")
	b.ReportMetric(longest.Seconds()*1000, "longest-ms")
}
