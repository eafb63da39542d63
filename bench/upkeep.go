package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/control"
)

const upkeepCaption = "Each file has a blob of its own. A peak is the most that a daemon had resident during that step,\n" +
	"with whatever the steps before had left it."

// upkeep finds how much memory the daemons take to check many files, to collect among
// them, and to collect them all.
func (b *bench) upkeep(ctx context.Context) (*grid, error) {
	g := &grid{Title: fmt.Sprint(b.upkeepFiles, " files"), Columns: []string{"Seconds"}}
	in := inputs{noise: newNoise(), files: b.upkeepFiles, fileBytes: chunk.MaxInlineBytes + 1}
	return g, b.withCluster(ctx, &column{PeakBytes: map[string]int64{}}, func(c *cluster) error {
		for _, n := range c.nodes {
			g.Columns = append(g.Columns, "Peak MiB, "+n.name)
		}
		dir := filepath.Join(c.root(), "files")
		if err := os.Mkdir(dir, 0o755); err != nil {
			return err
		}
		for _, s := range []step{
			{name: "create", run: createFiles},
			{name: "fsck", run: c.fsck},
			{name: "gc --keep 0s, with all in use", run: c.collect(0)},
			{name: "remove", run: removeFiles},
			{name: "gc --keep 0s, with all removed", run: c.collect(in.files)},
		} {
			values, err := b.weighStep(ctx, s, in, c, dir)
			if err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
			b.say("%s, seconds and peak MiB: %.1f", s.name, values)
			g.add(s.name, values...)
		}
		return nil
	})
}

// weighStep returns a step's time in seconds, and then each daemon's peak in MiB.
func (b *bench) weighStep(ctx context.Context, s step, in inputs, c *cluster, dir string) (values []float64, err error) {
	for _, n := range c.nodes {
		if err := n.forgetPeak(); err != nil {
			return nil, err
		}
	}
	taken, err := b.timeStep(ctx, s, in, c, dir)
	if err != nil {
		return nil, err
	}
	values = append(values, taken.Seconds())
	for _, n := range c.nodes {
		if err := n.notePeak(); err != nil {
			return nil, err
		}
		values = append(values, float64(n.peakBytes)/(1<<20))
	}
	return values, nil
}

func (c *cluster) fsck(ctx context.Context, in inputs, _ string) error {
	checked, err := ask[control.Checked](ctx, c.worker, "fsck")
	if err == nil && checked.Files != int64(in.files) {
		err = wrong("%d files were checked, not %d", checked.Files, in.files)
	}
	return err
}

// collect expects so many files to go, and to free at least the names of their blobs.
func (c *cluster) collect(files int) work {
	return func(ctx context.Context, _ inputs, _ string) error {
		done, err := ask[control.Collection](ctx, c.worker, "gc", "--keep", "0s")
		if err == nil && (done.ExpiredFiles != int64(files) || done.FreedBytes < int64(files*len(chunk.Hash{}))) {
			err = wrong("%d files expired, not %d, and that freed %d bytes", done.ExpiredFiles, files, done.FreedBytes)
		}
		return err
	}
}
