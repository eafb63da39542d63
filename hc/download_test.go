package hc

import (
	"crypto/sha256"
	"fmt"
	"runtime"
	"testing"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// BenchmarkSnapshot moves a million keys between two hosts on a real disk, and
// fails if their memory grows with the state.
func BenchmarkSnapshot(b *testing.B) {
	const keys, limitBytes = 1_000_000, 48 << 20
	open := func(id ident.Node, prepare func(log, state *kv.DB) (welcome []byte)) *Host {
		log, state := openDBs(b, disk.OS(b.TempDir()))
		b.Cleanup(func() { closeDBs(log, state) })
		h, err := Open(Config{
			Self: id, Log: log, State: state, Welcome: prepare(log, state),
			Network: &simNode{world: &world{}}, Machine: func(GroupID) Machine { return &ledger{} },
		})
		check(b, err)
		return h
	}
	source := open(1, func(log, state *kv.DB) []byte {
		check(b, Found(log, state, Node{Name: "n1"}, []byte("genesis")))
		for i := 0; i < keys; {
			var batch kv.Batch
			for w := kv.PrefixedWriter(&batch, dataPrefix(ident.Top, 0)); batch.Len() < 1000; i++ {
				k := fmt.Appendf(nil, "%024d", i)
				w.Put(k, fmt.Appendf(nil, "%0128x", sha256.Sum256(k)))
			}
			check(b, state.Write(&batch))
		}
		return nil
	})
	epoch := source.Epoch().next("a joiner")
	epoch.Nodes = append(epoch.Nodes, Node{ID: 2, Name: "n2"})

	var peakBytes uint64
	measure := func() {
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		peakBytes = max(peakBytes, stats.HeapAlloc)
	}
	for b.Loop() {
		h := open(2, func(_, _ *kv.DB) []byte { return codec.Encode(epoch.fields) })
		g := h.Group(ident.Top)
		g.needSnapshot(source.self)
		d := h.nextDownload()
		check(b, d.finish(endpoint{source}.Dump(Sender{ID: h.self}, g.id, func(page []byte) error {
			measure()
			return d.stage(page)
		})))
		check(b, g.resume())
		measure()
		if g.machine.(*ledger).get(b, fmt.Appendf(nil, "%024d", keys-1)) == nil {
			b.Fatal("the last key is missing")
		}
	}
	b.ReportMetric(float64(peakBytes>>20), "peak-heap-MiB")
	if peakBytes > limitBytes {
		b.Errorf("the heap grew to %d MiB", peakBytes>>20)
	}
}
