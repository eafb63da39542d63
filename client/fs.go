package client

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"path"
	"syscall"
	"time"
)

// FS returns the tree below dir as a read-only file system, whose calls use ctx.
// Its files can seek. Symbolic links show as such, and cannot be opened.
func (c *Client) FS(ctx context.Context, dir string) fs.FS { return tree{ctx, c, dir} }

type tree struct {
	ctx    context.Context
	client *Client
	dir    string
}

func (t tree) Open(name string) (fs.File, error) {
	if !fs.ValidPath(name) {
		return nil, failure("open", name, fs.ErrInvalid)
	}
	full := path.Join(t.dir, name)
	f, err := t.client.Open(t.ctx, full)
	if err == nil {
		return file{f, name}, nil
	}
	if errors.Is(err, syscall.EISDIR) {
		if info, statErr := t.client.Stat(t.ctx, full); statErr != nil {
			err = statErr
		} else if info.Mode.IsDir() {
			return &directory{name: name, info: info, entries: t.client.List(t.ctx, full)}, nil
		}
	}
	return nil, failure("open", name, errors.Unwrap(err))
}

func (t tree) Stat(name string) (fs.FileInfo, error) {
	if !fs.ValidPath(name) {
		return nil, failure("stat", name, fs.ErrInvalid)
	}
	info, err := t.client.Stat(t.ctx, path.Join(t.dir, name))
	if err != nil {
		return nil, failure("stat", name, errors.Unwrap(err))
	}
	return named(name, info), nil
}

type file struct {
	*File
	name string
}

func (f file) Stat() (fs.FileInfo, error) { return named(f.name, f.info), nil }

type directory struct {
	name    string
	info    Info
	entries iter.Seq2[Info, error]

	next func() (Info, error, bool) // nil before the first ReadDir
	stop func()
	err  error // what cut the listing short
}

func (d *directory) Stat() (fs.FileInfo, error) { return named(d.name, d.info), nil }

func (d *directory) Read([]byte) (int, error) { return 0, failure("read", d.name, syscall.EISDIR) }

func (d *directory) ReadDir(most int) (entries []fs.DirEntry, err error) {
	if d.next == nil && d.err == nil {
		d.next, d.stop = iter.Pull2(d.entries)
	}
	for d.err == nil && (most <= 0 || len(entries) < most) {
		info, err, ok := d.next()
		switch {
		case !ok && most > 0 && len(entries) == 0:
			return nil, io.EOF
		case !ok:
			return entries, nil
		case err != nil:
			d.err = errors.Unwrap(err)
		default:
			entries = append(entries, fs.FileInfoToDirEntry(fileInfo{info}))
		}
	}
	return entries, failure("readdir", d.name, d.err)
}

func (d *directory) Close() error {
	if d.stop != nil {
		d.stop()
	}
	d.err = fs.ErrClosed
	return nil
}

// fileInfo is an Info as package fs wants it. Sys returns the Info.
type fileInfo struct{ info Info }

func named(name string, info Info) fileInfo {
	info.Name = path.Base(name)
	return fileInfo{info}
}

func (f fileInfo) Name() string       { return f.info.Name }
func (f fileInfo) Size() int64        { return f.info.Size }
func (f fileInfo) Mode() fs.FileMode  { return f.info.Mode }
func (f fileInfo) ModTime() time.Time { return f.info.Modified }
func (f fileInfo) IsDir() bool        { return f.info.Mode.IsDir() }
func (f fileInfo) Sys() any           { return f.info }
