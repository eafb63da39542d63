package meta

import (
	"fmt"
	"testing"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// weighed counts what is written to a store.
type weighed struct {
	kv.Store
	records, bytes int
}

func (w *weighed) Put(key, value []byte) {
	w.records, w.bytes = w.records+1, w.bytes+len(key)+len(value)
	w.Store.Put(key, value)
}

func (w *weighed) Delete(key []byte) {
	w.records, w.bytes = w.records+1, w.bytes+len(key)
	w.Store.Delete(key)
}

// BenchmarkLoseName applies the ops that end a tenure, in batches as an outbox sends them.
func BenchmarkLoseName(b *testing.B) {
	const batch = 64
	for verb, lose := range map[string]func(name string) Change{
		"unlink": func(name string) Change { return &Remove{Dir: Root, Name: name} },
		"rename": func(name string) Change {
			return &Rename{FromDir: Root, FromName: name, ToDir: Root, ToName: name + "~"}
		},
	} {
		b.Run(verb, func(b *testing.B) {
			store, made, lost := &weighed{}, Command{Origin: 1}, Command{Origin: 1}
			first, _ := InoRangeIn(ident.Top, 1)
			for i := range uint64(batch) {
				name := fmt.Sprint("file-", i)
				made.Ops = append(made.Ops, Op{Seq: 1 + i, Time: epoch, Ahead: true, Change: &Create{Dir: Root, Name: name, Ino: first + 1 + Ino(i), Mode: TypeRegular}})
				lost.Ops = append(lost.Ops, Op{Seq: 1 + batch + i, Time: epoch, Ahead: true, Change: lose(name)})
			}
			before := kv.NewOverlay(nil)
			must(Apply(before, 1, must(DecodeCommand(Genesis(1, 0, 0, epoch)))))
			must(Apply(before, 2, made))
			b.ReportAllocs()
			for b.Loop() {
				store.Store = kv.NewOverlay(before)
				must(Apply(store, 3, lost))
			}
			b.ReportMetric(float64(store.records)/float64(b.N*batch), "records/name")
			b.ReportMetric(float64(store.bytes)/float64(b.N*batch), "stored-B/name")
		})
	}
}
