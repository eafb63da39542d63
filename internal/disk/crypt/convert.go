package crypt

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"syscall"

	"github.com/fluidfs/fluidfs/internal/disk"
)

// backlog is what is left to do before a directory is wholly encrypted.
type backlog struct {
	plain     []string
	leftovers []string // files that a crash left half written
	dirs      []string

	growthBytes, largestBytes int64 // of the plain files
}

// survey adds what is at or under a name to a backlog. It writes nothing.
func (e *encrypted) survey(ctx context.Context, name string, b *backlog) error {
	if ctx.Err() != nil || name == disk.BallastName || name == "lost+found" {
		return context.Cause(ctx)
	}
	entries, err := e.List(name)
	if err != nil {
		return e.surveyFile(name, b)
	}
	b.dirs = append(b.dirs, name)
	for _, entry := range entries {
		if err := e.survey(ctx, path.Join(name, entry), b); err != nil {
			return err
		}
	}
	return nil
}

func (e *encrypted) surveyFile(name string, b *backlog) error {
	if strings.HasSuffix(name, disk.TempSuffix) {
		b.leftovers = append(b.leftovers, name)
		return nil
	}
	p, err := e.pages(name, e.FS.Open)
	if errors.Is(err, syscall.ENXIO) {
		return nil // a socket
	} else if err != nil {
		return err
	}
	size, sizeErr := p.raw.Size()
	found, err := p.checkpoints()
	if err = errors.Join(sizeErr, err, p.raw.Close()); err != nil || len(found) > 0 {
		return err
	}
	b.plain = append(b.plain, name)
	b.growthBytes += offsetOf(blocksIn(size)) - size
	b.largestBytes = max(b.largestBytes, size)
	return nil
}

// fits returns an error that wraps ENOSPC unless the disk has room for the work. A node
// that it left halfway could not start, not even to free some.
func (b *backlog) fits(d disk.FS) error {
	space, err := d.Space()
	if need := b.growthBytes + b.largestBytes + 2*headerBytes; err == nil && space.FreeBytes < need {
		return fmt.Errorf("%w: encrypting it needs %d MiB free, and its disk has %d MiB; free some space on it",
			syscall.ENOSPC, need>>20+1, space.FreeBytes>>20)
	}
	return err
}

// convert encrypts the plain files, each atomically.
func (e *encrypted) convert(ctx context.Context) error {
	var b backlog
	if err := e.survey(ctx, ".", &b); err != nil {
		return err
	}
	for _, step := range []struct {
		names []string
		do    func(name string) error
	}{
		{b.leftovers, e.Remove}, // first, since converting uses the same names
		{b.plain, func(name string) error { return copyFile(e, name, e.FS, name) }},
		{b.dirs, e.SyncDir}, // for what an earlier process did, too
	} {
		for _, name := range step.names {
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			if err := step.do(name); err != nil {
				return err
			}
		}
	}
	return nil
}
