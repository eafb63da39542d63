package replication

import (
	"context"
	"errors"
	"fmt"
	"path"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

var errBehind = errors.New("this node has yet to catch up with it")

// behind says that a container has no state here. Like a node that is down, that mends itself.
func behind(id ident.Container) error {
	return fmt.Errorf("container %d: %w, so %w", id, errBehind, ErrUnreachable)
}

// file is the current version of a regular file.
type file struct {
	in     ident.Container
	ino    meta.Ino
	recipe chunk.Recipe
}

// clean returns the one spelling of a path within the file system.
func clean(name string) string { return path.Clean("/" + name) }

func (s *Service) resolve(name string) (meta.Located, error) {
	n, err := s.view.Resolve(name)
	if err != nil {
		return n, fmt.Errorf("%q: %w", name, err)
	}
	return n, nil
}

func (s *Service) rootAt(n meta.Located) root { return root{forest: s.view, in: n.In, ino: n.Ino} }

// walk visits the regular files at and below a root, across grafts, once for each
// name. It holds a replica only between visits, so the tree may change under it. If it
// had to pass over a container that this node follows, it ends with errBehind.
func (s *Service) walk(ctx context.Context, r root, visit func(file) error) error {
	var passedOver error
	step := func(in ident.Container, ino meta.Ino) (isDir bool, err error) {
		if ino.IsTop() {
			in = ino.Container()
		}
		if !s.follows(in) {
			return false, ctx.Err()
		}
		n, v, err := current(r.forest, in, ino)
		switch {
		case errors.Is(err, meta.ErrNotFound) && ino.IsTop():
			passedOver = behind(in)
		case errors.Is(err, meta.ErrElsewhere): // the container that it went to tells of it
		case errors.Is(err, meta.ErrNotFound): // it has been deleted since, and has expired
		case err != nil:
			return false, err
		case n.IsRegular() && ctx.Err() == nil:
			return false, visit(file{in, ino, v.Recipe})
		}
		return err == nil && n.IsDir(), ctx.Err()
	}
	isDir, err := step(r.in, r.ino)
	if isDir && err == nil {
		err = r.forest.Walk(r.ino, func(dir meta.Ino, e meta.Entry) error {
			_, err := step(e.In(dir), e.Ino)
			return err
		})
	}
	if err != nil {
		return err
	}
	return passedOver
}

func current(f *meta.Forest, in ident.Container, ino meta.Ino) (n meta.Inode, v meta.Version, err error) {
	err = f.Read(in, func(t meta.Tree) (err error) {
		if n, err = t.Inode(ino); err == nil {
			v, err = t.Version(ino, n.Version)
		}
		return err
	})
	return n, v, err
}

// coverage says which inodes are at or below some roots. It starts as the set
// of those roots, and remembers its answers.
type coverage map[meta.Ino]bool

func coverageOf(roots []root) coverage {
	c := coverage{}
	for _, r := range roots {
		c[r.ino] = true
	}
	return c
}

// covers says no where this node lacks a container on the way up. The event of
// that container's graft, or its own events, will ask again.
func (c coverage) covers(f *meta.Forest, in ident.Container, ino meta.Ino) (bool, error) {
	if covered, known := c[ino]; known {
		return covered, nil
	}
	c[ino] = false
	dirs, err := parents(f, in, ino)
	for i := 0; i < len(dirs) && err == nil && !c[ino]; i++ {
		c[ino], err = c.covers(f, dirs[i].Container(), dirs[i])
	}
	return c[ino], err
}

// parents returns the directories that name an inode, which for a container's top
// are in another container.
func parents(f *meta.Forest, in ident.Container, ino meta.Ino) (dirs []meta.Ino, err error) {
	if ino.IsTop() {
		err = f.Read(ino.Container(), func(t meta.Tree) error {
			info, err := t.Info()
			in = info.Parent()
			return err
		})
	}
	if err == nil {
		err = f.Read(in, func(t meta.Tree) (err error) {
			dirs, err = t.Parents(ino)
			return err
		})
	}
	if errors.Is(err, meta.ErrNotFound) {
		return nil, nil
	}
	return dirs, err
}
