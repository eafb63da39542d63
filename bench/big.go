package main

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
)

const bigName = "big"

// The uses of noise.pages.
const (
	pagesToRead = iota
	pagesToEdit
)

// bigFile moves noise to and from a file, a piece at a time.
type bigFile struct {
	*os.File
	noise     *noise
	want, got []byte
}

func withBig(in inputs, dir string, flag, pieceBytes int, use func(bigFile) error) error {
	f, err := os.OpenFile(filepath.Join(dir, bigName), flag, 0o644)
	if err != nil {
		return err
	}
	err = use(bigFile{f, in.noise, make([]byte, pieceBytes), make([]byte, pieceBytes)})
	return errors.Join(err, f.Close())
}

// put writes at offset the noise found at from.
func (f bigFile) put(ctx context.Context, offset, from int64) error {
	f.noise.fill(f.want, from)
	_, err := f.WriteAt(f.want, offset)
	return errors.Join(err, ctx.Err())
}

// expect reads at offset, and wants the noise found at from.
func (f bigFile) expect(ctx context.Context, offset, from int64) error {
	if _, err := f.ReadAt(f.got, offset); err != nil {
		return err
	}
	if f.noise.fill(f.want, from); !bytes.Equal(f.got, f.want) {
		return wrong("the %d bytes at %d of %q are not what was written", len(f.got), offset, f.Name())
	}
	return ctx.Err()
}

func writeBig(ctx context.Context, in inputs, dir string) error {
	return withBig(in, dir, os.O_WRONLY|os.O_CREATE|os.O_EXCL, blockBytes, func(f bigFile) error {
		for offset := int64(0); offset < in.bigBytes; offset += blockBytes {
			if err := f.put(ctx, offset, offset); err != nil {
				return err
			}
		}
		return f.Sync()
	})
}

func readBig(ctx context.Context, in inputs, dir string) error {
	return withBig(in, dir, os.O_RDONLY, blockBytes, func(f bigFile) error {
		for offset := int64(0); offset < in.bigBytes; offset += blockBytes {
			if err := f.expect(ctx, offset, offset); err != nil {
				return err
			}
		}
		return checkSize(f.Name(), in.bigBytes)
	})
}

func readRandomly(ctx context.Context, in inputs, dir string) error {
	return withBig(in, dir, os.O_RDONLY, pageBytes, func(f bigFile) error {
		for _, offset := range in.noise.pages(pagesToRead, in.reads, in.bigBytes) {
			if err := f.expect(ctx, offset, offset); err != nil {
				return err
			}
		}
		return nil
	})
}

// editSource is where edit number i finds noise that the file has never held.
func editSource(in inputs, i int) int64 { return in.bigBytes + int64(i)*pageBytes }

func editBig(ctx context.Context, in inputs, dir string) error {
	return withBig(in, dir, os.O_RDWR, pageBytes, func(f bigFile) error {
		for i, offset := range in.noise.pages(pagesToEdit, in.commits, in.bigBytes) {
			if err := f.put(ctx, offset, editSource(in, i)); err != nil {
				return err
			}
			if err := f.Sync(); err != nil {
				return err
			}
		}
		return nil
	})
}

// checkEdits reads each edited page and its neighbours, which must not have changed.
func checkEdits(ctx context.Context, in inputs, dir string) error {
	edited := map[int64]int64{}
	for i, offset := range in.noise.pages(pagesToEdit, in.commits, in.bigBytes) {
		edited[offset] = editSource(in, i)
	}
	return withBig(in, dir, os.O_RDONLY, pageBytes, func(f bigFile) error {
		for middle := range edited {
			for offset := max(0, middle-pageBytes); offset < min(in.bigBytes, middle+2*pageBytes); offset += pageBytes {
				from, ok := edited[offset]
				if !ok {
					from = offset
				}
				if err := f.expect(ctx, offset, from); err != nil {
					return err
				}
			}
		}
		return checkSize(f.Name(), in.bigBytes)
	})
}
