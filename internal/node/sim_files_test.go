package node

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

// These make the calls that the kernel would for a program, by path.

func (c *computer) lookup(name string) (volume.Answer, error) {
	ctx := c.w.t.Context()
	a, err := c.volume.Stat(ctx, meta.Root)
	for part := range strings.SplitSeq(name, "/") {
		if err == nil && part != "" && part != "." {
			a, err = c.volume.Lookup(ctx, a.Ino, part)
		}
	}
	return a, err
}

func (c *computer) mkdir(name string) error {
	dir, err := c.lookup(path.Dir(name))
	if err == nil {
		_, err = c.volume.Create(c.w.t.Context(), meta.Create{Dir: dir.Ino, Name: path.Base(name), Mode: meta.TypeDir | 0o755})
	}
	return err
}

func (c *computer) remove(name string) error { return c.unlink(name, false) }
func (c *computer) rmdir(name string) error  { return c.unlink(name, true) }

func (c *computer) unlink(name string, isDir bool) error {
	dir, err := c.lookup(path.Dir(name))
	if err != nil {
		return err
	}
	return c.volume.Remove(c.w.t.Context(), meta.Remove{Dir: dir.Ino, Name: path.Base(name), IsDir: isDir})
}

func (c *computer) rename(from, to string, mode meta.RenameMode) error {
	fromDir, fromErr := c.lookup(path.Dir(from))
	toDir, err := c.lookup(path.Dir(to))
	if err := errors.Join(fromErr, err); err != nil {
		return err
	}
	return c.volume.Rename(c.w.t.Context(), meta.Rename{
		FromDir: fromDir.Ino, FromName: path.Base(from), ToDir: toDir.Ino, ToName: path.Base(to), Mode: mode,
	})
}

// openFile makes the file, if it is to be written and is not there.
func (c *computer) openFile(name string, access volume.Access) (*volume.Handle, meta.Ino, error) {
	ctx := c.w.t.Context()
	dir, err := c.lookup(path.Dir(name))
	if err != nil {
		return nil, 0, err
	}
	file, err := c.volume.Lookup(ctx, dir.Ino, path.Base(name))
	if errors.Is(err, meta.ErrNotFound) && access.Write {
		h, made, err := c.volume.CreateOpen(ctx, meta.Create{Dir: dir.Ino, Name: path.Base(name), Mode: meta.TypeRegular | 0o644}, access)
		return h, made.Ino, err
	} else if err != nil {
		return nil, 0, err
	}
	if file.IsDir() {
		return nil, 0, meta.ErrIsDir
	}
	h, err := c.volume.Open(ctx, file.Ino, access)
	return h, file.Ino, err
}

// writing says how a file is written. The zero value appends.
type writing struct{ truncate, fsync bool }

func (c *computer) put(name, content string, how writing) error {
	_, err := c.putAt(name, content, how)
	return err
}

// putAt also returns the file that it wrote to.
func (c *computer) putAt(name, content string, how writing) (meta.Ino, error) {
	ctx := c.w.t.Context()
	h, ino, err := c.openFile(name, volume.Access{Write: true, Truncate: how.truncate})
	if err != nil {
		return 0, err
	}
	if how.truncate {
		err = h.WriteAt(ctx, []byte(content), 0)
	} else {
		err = h.Append(ctx, []byte(content))
	}
	if err == nil && how.fsync {
		err = h.Sync(ctx)
	}
	return ino, errors.Join(err, h.Flush(ctx), h.Release(ctx))
}

func (c *computer) write(name, content string) error {
	return c.put(name, content, writing{truncate: true})
}

func (c *computer) append(name, content string) error { return c.put(name, content, writing{}) }

func (c *computer) read(name string) (string, error) {
	ctx := c.w.t.Context()
	h, _, err := c.openFile(name, volume.Access{})
	if err != nil {
		return "", err
	}
	for content := []byte{}; ; {
		page := make([]byte, max(512, len(content)))
		n, err := h.ReadAt(ctx, page, int64(len(content)))
		if content = append(content, page[:n]...); n < len(page) || err != nil {
			return string(content), errors.Join(err, h.Release(ctx))
		}
	}
}

// walk visits all that is below a directory.
func (c *computer) walk(name string, dir meta.Ino, visit func(name string, dir meta.Ino, e meta.Entry) error) error {
	listing := c.volume.List(dir)
	defer listing.Close()
	for offset := uint64(0); ; {
		page, err := listing.After(c.w.t.Context(), offset, 256, false)
		if err != nil || len(page) == 0 {
			return err
		}
		for _, e := range page {
			if offset = e.Offset; e.Name == "." || e.Name == ".." {
				continue
			}
			err := visit(path.Join(name, e.Name), dir, e.Entry)
			if err == nil && e.IsDir() {
				err = c.walk(path.Join(name, e.Name), e.Ino, visit)
			}
			if err != nil {
				return err
			}
		}
	}
}

// files is a tree: each file's content by its path. A directory's ends in a slash.
type files map[string]string

func (f files) String() string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(f)) {
		fmt.Fprintf(&text, "\n\t%s %.40q", name, f[name])
	}
	return text.String()
}

func (c *computer) files() (files, error) {
	found := files{}
	return found, c.walk("", meta.Root, func(name string, _ meta.Ino, e meta.Entry) (err error) {
		if e.IsDir() {
			found[name+"/"] = ""
		} else if found[name], err = c.read(name); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	})
}

var conflictTime = regexp.MustCompile(`(\.conflict-[a-z]+)-[^./]*`)

// timeless leaves the times out of the names of conflict copies.
func (f files) timeless() files {
	plain := files{}
	for name, content := range f {
		plain[conflictTime.ReplaceAllString(name, "$1")] = content
	}
	return plain
}

// plant writes a tree.
func (c *computer) plant(tree files) (err error) {
	for _, name := range slices.Sorted(maps.Keys(tree)) {
		if dir, isDir := strings.CutSuffix(name, "/"); isDir {
			err = errors.Join(err, c.mkdir(dir))
		} else {
			err = errors.Join(err, c.write(name, tree[name]))
		}
	}
	return err
}

// has says how a node's tree differs from a timeless one.
func (c *computer) has(want files) error {
	found, err := c.files()
	if err != nil {
		return fmt.Errorf("%s: %w", c.Name, err)
	}
	if len(found) != len(want) || !maps.Equal(found.timeless(), want) {
		return fmt.Errorf("%s has%v\nand should have%v", c.Name, found, want)
	}
	return nil
}

// show waits until some nodes show a tree.
func (w *world) show(want files, group ...*computer) {
	w.t.Helper()
	for _, c := range group {
		w.eventually(func() error { return c.has(want) })
	}
}

// converge commits the work of all running nodes, which must then show a tree.
func (w *world) converge(want files) {
	w.t.Helper()
	for _, c := range w.running() {
		c.commit()
	}
	w.settle()
	w.show(want, w.running()...)
}

func (w *world) must(errs ...error) {
	w.t.Helper()
	must(w.t, errors.Join(errs...))
}

func (c *computer) pin(name string) error {
	return c.Pin(c.w.t.Context(), name, func(control.Progress) {})
}

func (c *computer) conflicts() []control.Conflict {
	c.w.t.Helper()
	list, err := c.Conflicts(c.w.t.Context())
	must(c.w.t, err)
	return list
}
