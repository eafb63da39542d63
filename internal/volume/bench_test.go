package volume

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

// idleLog commits nothing, and so costs nothing.
type idleLog struct{}

func (idleLog) Propose([]byte)                        {}
func (idleLog) ProposePatiently([]byte)               {}
func (idleLog) LeaderChanged() <-chan struct{}        { return nil }
func (idleLog) Progress() (p hc.Progress)             { return p }
func (idleLog) Barrier(context.Context) error         { return nil }
func (idleLog) Freshness() hc.Freshness               { return hc.Freshness{} }
func (idleLog) Refresh()                              {}
func (idleLog) Removed() <-chan struct{}              { return nil }
func (idleLog) Orphans(int) ([][]byte, uint64, error) { return nil, 0, nil }
func (idleLog) DropOrphans(uint64) error              { return nil }

// founder runs a lone node with an idleLog.
func founder(b *testing.B, eventual bool) (v *Volume, stop func()) {
	n := &node{w: &world{began: time.Now()}, id: ident.First, disk: disktest.New(), eventual: eventual}
	v, err := n.build()
	if err != nil {
		b.Fatal(err)
	}
	c, err := v.Attach(ident.Top)
	if err != nil {
		b.Fatal(err)
	}
	state := kv.NewOverlay(nil)
	if err := errors.Join(c.Apply(state, 1, meta.Genesis(n.id, 0, 0, time.Now())), c.Advance(snapshot{state}, 1, false)); err != nil {
		b.Fatal(err)
	}
	running, cancel := context.WithCancel(ctx)
	done := make(chan error)
	go func() { done <- v.Run(running, func(ident.Container) Log { return idleLog{} }) }()
	v.SetCache(&kernel{})
	return v, func() {
		cancel()
		if err := errors.Join(<-done, n.db.Close()); err != nil {
			b.Fatal(err)
		}
	}
}

// BenchmarkSmallFile makes the calls that unpacking a file does.
func BenchmarkSmallFile(b *testing.B) {
	b.Run("leased", func(b *testing.B) { smallFiles(b, false) })
	b.Run("eventual", func(b *testing.B) { smallFiles(b, true) })
}

func smallFiles(b *testing.B, eventual bool) {
	const filesPerOutbox = maxOutboxOps / 8
	v, stop := founder(b, eventual)
	data, files := make([]byte, 100), 0
	b.ReportAllocs()
	for b.Loop() {
		if files++; files%filesPerOutbox == 0 {
			b.StopTimer()
			stop()
			v, stop = founder(b, eventual)
			b.StartTimer()
		}
		name := fmt.Sprint(files)
		if _, err := v.Lookup(ctx, meta.Root, name); !errors.Is(err, meta.ErrNotFound) {
			b.Fatal(err)
		}
		h, a, err := v.CreateOpen(ctx, meta.Create{Dir: meta.Root, Name: name}, Access{Write: true})
		if err != nil {
			b.Fatal(err)
		}
		writeErr := h.WriteAt(ctx, data, 0)
		_, setErr := v.SetAttr(ctx, meta.SetAttr{Ino: a.Ino, Fields: meta.FieldMode, Mode: 0o644})
		_, statErr := v.Stat(ctx, a.Ino)
		if err := errors.Join(writeErr, setErr, statErr, h.Flush(ctx), h.Release(ctx)); err != nil {
			b.Fatal(err)
		}
	}
	stop()
}
