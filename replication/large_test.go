package replication

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"runtime"
	"runtime/metrics"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

var (
	benchFiles = flag.Int("files", 1_000_000, "how many files the benchmarks of a large tree have")
	benchDir   = flag.String("keep", "", "a directory in which that tree is kept from one run to the next")
)

const filesPerDir = 1000

// large is a lone node with a large tree, on a real disk and with a daemon's caches.
// Each file has a blob of its own.
type large struct {
	*Service
	b     *testing.B
	state *kv.DB
}

func got[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func openLarge(b *testing.B) large {
	dir := *benchDir
	if dir == "" {
		dir = b.TempDir()
	}
	fs, alone := disk.OS(dir), []ident.Node{ident.First}
	index := got(kv.Open(fs, "index", kv.Options{CacheBytes: 8 << 20, WriteBufferBytes: 2 << 20}))
	state := got(kv.Open(fs, "state", kv.Options{CacheBytes: 24 << 20, WriteBufferBytes: 8 << 20, FilterBytes: 4 << 20}))
	store := got(blobstore.Open(disk.Sub(fs, "packs"), index, blobstore.Options{Log: slog.New(slog.DiscardHandler)}))
	forest := meta.NewForest()
	b.Cleanup(func() {
		forest.Close()
		if err := errors.Join(store.Close(), index.Close(), state.Close()); err != nil {
			b.Error(err)
		}
	})
	l := large{b: b, state: state, Service: got(New(Config{
		Self: ident.First, Store: store, Forest: forest, Disk: disk.Sub(fs, "replication"),
		Mesh:    transport.New(transport.Config{Credentials: credentials[ident.First]}),
		Nodes:   func() Nodes { return Nodes{Core: alone} },
		Members: func(ident.Container) Members { return Members{Voters: alone, Holders: alone} },
	}))}
	l.fill()
	return l
}

// fill adds a directory at a time, until there are enough files.
func (l large) fill() {
	tree := meta.Tree{Reader: l.state}
	l.commit(got(meta.DecodeCommand(meta.Genesis(ident.First, 0, 0, time.Now()))))
	for got(tree.Usage()).Inodes < int64(*benchFiles+*benchFiles/filesPerDir) {
		origin := got(tree.Origin(ident.First))
		first, _ := meta.InoRangeIn(ident.Top, ident.First)
		dir, cmd := max(first, origin.LastIno)+1, meta.Command{Origin: ident.First, Collection: l.Collection()}
		add := func(change meta.Change) {
			cmd.Ops = append(cmd.Ops, meta.Op{Seq: origin.Seq + 1 + uint64(len(cmd.Ops)), Time: time.Now(), Change: change})
		}
		add(&meta.Create{Dir: meta.Root, Name: fmt.Sprint(dir), Ino: dir, Mode: meta.TypeDir})
		for ino := dir + 1; ino <= dir+filesPerDir; ino++ {
			data, draft := fmt.Appendf(nil, "the content of file %d", ino), chunk.NewDraft(nil, chunk.Recipe{})
			if err := draft.Paste(l.b.Context(), chunk.Extent{Blob: got(l.store.Put(data, blobstore.Held)), Length: int64(len(data))}, 0); err != nil {
				l.b.Fatal(err)
			}
			add(&meta.Create{Dir: dir, Name: fmt.Sprint("file-", ino), Ino: ino, Mode: meta.TypeRegular})
			add(&meta.Write{Ino: ino, Recipe: got(draft.Recipe(l.b.Context()))})
		}
		l.commit(cmd)
	}
}

func (l large) commit(cmd meta.Command) {
	var batch kv.Batch
	writes := kv.NewOverlay(l.state)
	got(meta.Apply(writes, got(meta.Tree{Reader: l.state}.Origin(ident.First)).Seq+l.Collection()+1, cmd))
	writes.CopyTo(&batch)
	if err := errors.Join(l.store.Sync(), l.state.Write(&batch)); err != nil {
		l.b.Fatal(err)
	}
	l.config.Forest.Replica(ident.Top).Advance(got(l.state.Snapshot()))
}

// measure reports the most that the heap held, garbage included, while some work ran.
func (l large) measure(work func(context.Context) error) {
	runtime.GC()
	ctx, stop := context.WithCancel(l.b.Context())
	var peakBytes uint64
	var sampling sync.WaitGroup
	sampling.Go(func() {
		heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}, {Name: "/memory/classes/heap/unused:bytes"}}
		for wait.For(ctx, 5*time.Millisecond) == nil {
			metrics.Read(heap)
			peakBytes = max(peakBytes, heap[0].Value.Uint64()+heap[1].Value.Uint64())
		}
	})
	defer sampling.Wait()
	defer stop()
	for l.b.Loop() {
		if err := work(ctx); err != nil {
			l.b.Fatal(err)
		}
	}
	stop()
	sampling.Wait()
	l.b.ReportMetric(float64(peakBytes)/mib, "peak-heap-MiB")
}

func BenchmarkLargeCheck(b *testing.B) {
	l := openLarge(b)
	l.measure(func(ctx context.Context) error {
		checked, err := l.Check(ctx, Check{Path: "/", Progress: func(_, _ int64) {}, Report: func(f Finding) { b.Fatalf("it found %+v", f) }})
		if err == nil && (checked.Files < int64(*benchFiles) || len(checked.Unheard) > 0) {
			err = fmt.Errorf("it checked only %+v", checked)
		}
		return err
	})
}

// One blob in eleven is garbage.
func BenchmarkLargeSweep(b *testing.B) {
	l := openLarge(b)
	l.measure(func(ctx context.Context) error {
		number, garbage := l.Collection()+1, *benchFiles/10
		b.StopTimer()
		for i := range garbage {
			got(l.store.Put(fmt.Appendf(nil, "garbage %d", i), blobstore.Held))
		}
		b.StartTimer()
		l.commit(meta.Command{Notice: meta.BeginCollection(number)})
		if err := l.Learn(number); err != nil {
			return err
		}
		swept, err := l.Sweep(ctx, Sweep{
			Number: number, Containers: []ident.Container{ident.Top}, Thorough: true,
			Uncommitted: func(context.Context, func(Work) error) error { return nil }, Confirm: context.Cause,
		})
		if err == nil && swept.Blobs < int64(garbage) {
			err = fmt.Errorf("it removed only %d blobs", swept.Blobs)
		}
		return err
	})
}
