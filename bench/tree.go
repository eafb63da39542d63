package main

import (
	"archive/tar"
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	treeName = "tree"
	// saltEveryBytes is close enough that no chunk of a long file escapes the salt.
	saltEveryBytes = 4 << 10
)

// tree is an archive, and what it should unpack to.
type tree struct {
	archive *os.File         // in memory, where dropping the caches does not reach it
	entries map[string]entry // by path from the top, which is "."
}

type entry struct {
	isDir    bool
	size     int64
	checksum uint32
}

// packTree archives the directories and regular files of source, newly salted.
// An empty source stands for Go's standard library.
func packTree(ctx context.Context, source string) (*tree, error) {
	if source == "" {
		goroot, err := output(command(ctx, "go", "env", "GOROOT"))
		if err != nil {
			return nil, err
		}
		source = filepath.Join(strings.TrimSpace(goroot), "src")
	}
	fd, err := unix.MemfdCreate("tree.tar", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	t := &tree{os.NewFile(uintptr(fd), "tree.tar"), map[string]entry{}}
	w := tar.NewWriter(t.archive)
	salt := []byte(rand.Text()[:12] + "\n")
	// Git reads a file again for as long as it is no older than the index.
	modified := time.Now().Add(-time.Hour)
	err = walk(ctx, source, func(name string, d fs.DirEntry) (err error) {
		header := &tar.Header{Name: filepath.Join(treeName, name), ModTime: modified, Uid: os.Getuid(), Gid: os.Getgid()}
		var content []byte
		switch {
		case name != "." && d.IsDir() && d.Name() == ".git":
			return fs.SkipDir
		case d.IsDir():
			header.Typeflag, header.Mode = tar.TypeDir, 0o755
		case d.Type().IsRegular() && !strings.HasPrefix(d.Name(), ".git"): // those would change what git does
			if content, err = os.ReadFile(filepath.Join(source, name)); err != nil {
				return err
			}
			content = bytes.Join(append(slices.Collect(slices.Chunk(content, saltEveryBytes)), nil), salt)
			header.Typeflag, header.Mode, header.Size = tar.TypeReg, 0o644, int64(len(content))
		default:
			return nil
		}
		t.entries[name] = entry{d.IsDir(), header.Size, crc32.ChecksumIEEE(content)}
		if err := w.WriteHeader(header); err != nil {
			return err
		}
		_, err = w.Write(content)
		return err
	})
	if err = errors.Join(err, w.Close()); err != nil {
		return nil, errors.Join(err, t.archive.Close())
	}
	return t, nil
}

// walk visits root and all under it, by their paths from root.
func walk(ctx context.Context, root string, visit func(name string, d fs.DirEntry) error) error {
	// The slash follows a root that is a symbolic link, and refuses a file.
	return filepath.WalkDir(root+"/", func(path string, d fs.DirEntry, err error) error {
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		name, err := filepath.Rel(root, path)
		if err != nil {
			return err
		}
		return visit(name, d)
	})
}

// compare checks that root has just the tree's entries, and hands each file to check.
func (t *tree) compare(ctx context.Context, root string, check func(path string, want entry) error) error {
	found := 0
	err := walk(ctx, root, func(name string, d fs.DirEntry) error {
		found++
		want, ok := t.entries[name]
		if !ok || want.isDir != d.IsDir() {
			return wrong("%q is not as in the archive", name)
		}
		if want.isDir {
			return nil
		}
		return check(filepath.Join(root, name), want)
	})
	if err == nil && found != len(t.entries) {
		err = wrong("the tree has %d entries, not %d", found, len(t.entries))
	}
	return err
}

func untar(ctx context.Context, in inputs, dir string) error {
	if _, err := in.tree.archive.Seek(0, io.SeekStart); err != nil {
		return err
	}
	cmd := command(ctx, "tar", "-x", "-f", "-", "-C", dir)
	cmd.Stdin = in.tree.archive
	_, err := output(cmd)
	return err
}

func walkTree(ctx context.Context, in inputs, dir string) error {
	return in.tree.compare(ctx, filepath.Join(dir, treeName), func(path string, want entry) error {
		return checkSize(path, want.size)
	})
}

func checkSize(path string, want int64) error {
	info, err := os.Lstat(path)
	if err == nil && info.Size() != want {
		err = wrong("%q has %d bytes, not %d", path, info.Size(), want)
	}
	return err
}

func readTree(ctx context.Context, in inputs, dir string) error {
	return in.tree.compare(ctx, filepath.Join(dir, treeName), func(path string, want entry) error {
		content, err := os.ReadFile(path)
		if err == nil && (int64(len(content)) != want.size || crc32.ChecksumIEEE(content) != want.checksum) {
			err = wrong("%q differs from the archive", path)
		}
		return err
	})
}

func removeTree(ctx context.Context, _ inputs, dir string) error {
	_, err := output(command(ctx, "rm", "-r", "-f", filepath.Join(dir, treeName)))
	return err
}

func checkEmpty(_ context.Context, _ inputs, dir string) error {
	left, err := os.ReadDir(dir)
	if err == nil && len(left) > 0 {
		err = wrong("%q is still there", left[0].Name())
	}
	return err
}
