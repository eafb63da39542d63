package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
)

const (
	scaleFactor    = 10
	smallFileBytes = 100
)

// scale compares a load with ten times as much. Each turn has a new cluster, so
// that its memory and its restart owe nothing to another's.
func (b *bench) scale(ctx context.Context, r *report) error {
	files := r.addTable("Files in one directory", fmt.Sprint(b.scaleFiles, " files"), fmt.Sprint(scaleFactor*b.scaleFiles, " files"))
	size := r.addTable("The size of one file", b.scaleSize.String(), (scaleFactor * b.scaleSize).String())
	for round := range b.rounds {
		for i, factor := range []int{1, scaleFactor} {
			in := inputs{noise: newNoise(), files: factor * b.scaleFiles, fileBytes: smallFileBytes, bigBytes: int64(factor) * int64(b.scaleSize)}
			err := b.withCluster(ctx, files.Columns[i], func(c *cluster) error {
				return b.turn(ctx, round, []step{
					{name: "create, until committed", run: createFiles, untilCommitted: true},
					b.restartStep(c, readLastFile),
					{name: "cold list", run: listFiles, cold: true},
					{name: "remove, until committed", run: removeFiles, untilCommitted: true, check: checkEmpty},
				}, in, c, files.Columns[i])
			})
			if err != nil {
				return err
			}
			err = b.withCluster(ctx, size.Columns[i], func(c *cluster) error {
				return b.turn(ctx, round, []step{
					{name: "write", run: writeBig},
					b.restartStep(c, readLastPage),
					{name: "cold read", run: readBig, cold: true},
				}, in, c, size.Columns[i])
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// restartStep lasts from launching a stopped daemon until it has served firstRead.
func (b *bench) restartStep(c *cluster, firstRead work) step {
	return step{
		name: "restart",
		prepare: func(ctx context.Context) error {
			if err := c.worker.stop(ctx); err != nil {
				return err
			}
			return b.dropCaches()
		},
		run: func(ctx context.Context, in inputs, dir string) error {
			if err := c.worker.start(ctx); err != nil {
				return err
			}
			return firstRead(ctx, in, dir)
		},
	}
}

func smallFile(dir string, i int) string { return filepath.Join(dir, strconv.Itoa(i)) }

// smallContent differs from file to file, and from round to round.
func smallContent(in inputs, i int) []byte {
	return fmt.Appendf(nil, "%x%0*d", in.noise.seed, in.fileBytes-2*len(in.noise.seed), i)
}

func createFiles(ctx context.Context, in inputs, dir string) error {
	for i := range in.files {
		if err := errors.Join(os.WriteFile(smallFile(dir, i), smallContent(in, i), 0o644), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func readLastFile(_ context.Context, in inputs, dir string) error {
	path := smallFile(dir, in.files-1)
	content, err := os.ReadFile(path)
	if err == nil && !bytes.Equal(content, smallContent(in, in.files-1)) {
		err = wrong("%q is not what was written", path)
	}
	return err
}

func readLastPage(ctx context.Context, in inputs, dir string) error {
	return withBig(in, dir, os.O_RDONLY, pageBytes, func(f bigFile) error {
		return f.expect(ctx, in.bigBytes-pageBytes, in.bigBytes-pageBytes)
	})
}

// listFiles takes the size of every file, in the directory's own order.
func listFiles(ctx context.Context, in inputs, dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	seen, count := make([]bool, in.files), 0
	for {
		names, err := f.Readdirnames(1024)
		if errors.Is(err, io.EOF) {
			break
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		for _, name := range names {
			i, err := strconv.Atoi(name)
			if err != nil || i < 0 || i >= in.files || seen[i] {
				return wrong("%q is listed twice, or was never made", name)
			}
			seen[i], count = true, count+1
			if err := checkSize(filepath.Join(dir, name), int64(in.fileBytes)); err != nil {
				return err
			}
		}
	}
	if count != in.files {
		return wrong("%d files are listed, not %d", count, in.files)
	}
	return nil
}

func removeFiles(ctx context.Context, in inputs, dir string) error {
	for i := range in.files {
		if err := errors.Join(os.Remove(smallFile(dir, i)), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}
