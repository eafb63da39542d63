package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// target is a file system under test.
type target interface {
	// root is where to work.
	root() string
	// commit returns when all that has been written is durable.
	commit(ctx context.Context) error
	// settle waits for background work, which would slow down the next step.
	settle(ctx context.Context) error
	// coldView returns the path at which to make cold reads of dir.
	coldView(ctx context.Context, dir string) (string, error)
	// discard disposes of dir after a turn, even one that was interrupted.
	discard(ctx context.Context, dir string) error
}

// directory is a target that someone else has mounted.
type directory struct{ name, path string }

func newDirectory(name, path string) (directory, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return directory{}, err
	}
	if err := unix.Access(path+"/", unix.W_OK|unix.X_OK); err != nil {
		return directory{}, fmt.Errorf("%q is not a directory that this user can write to: %w", path, err)
	}
	return directory{name, path}, nil
}

func (d directory) root() string { return d.path }

func (d directory) commit(context.Context) error {
	f, err := os.Open(d.path)
	if err != nil {
		return err
	}
	defer f.Close()
	return os.NewSyscallError("syncfs", unix.Syncfs(int(f.Fd())))
}

func (directory) settle(context.Context) error { return nil }

func (directory) coldView(_ context.Context, dir string) (string, error) { return dir, nil }

func (d directory) discard(ctx context.Context, dir string) error {
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	return d.commit(ctx)
}
