package volume

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

// idleLog commits nothing, and so costs nothing.
type idleLog struct{}

func (idleLog) Propose([]byte)                        {}
func (idleLog) LeaderChanged() <-chan struct{}        { return nil }
func (idleLog) Barrier(context.Context) error         { return nil }
func (idleLog) Removed() <-chan struct{}              { return nil }
func (idleLog) Orphans(int) ([][]byte, uint64, error) { return nil, 0, nil }
func (idleLog) DropOrphans(uint64) error              { return nil }

// founder runs a lone node with an idleLog.
func founder(b *testing.B) (v *Volume, stop func()) {
	n := &node{w: &world{began: time.Now()}, id: ident.First, disk: disktest.New()}
	v, err := New(n.config())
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
	go func() { _ = v.Run(running, func(ident.Container) Log { return idleLog{} }) }()
	v.SetCache(&kernel{})
	return v, cancel
}

// BenchmarkSmallFile makes the calls that unpacking a file does, under a lease.
func BenchmarkSmallFile(b *testing.B) {
	const filesPerOutbox = maxOutboxOps / 8
	v, stop := founder(b)
	data, files := make([]byte, 100), 0
	b.ReportAllocs()
	for b.Loop() {
		if files++; files%filesPerOutbox == 0 {
			b.StopTimer()
			stop()
			v, stop = founder(b)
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
