package replication

import (
	"context"
	"fmt"
	"path"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

const entriesPerPage = 256

// file is the current version of a regular file.
type file struct {
	ino    meta.Ino
	recipe chunk.Recipe
}

// clean returns the one spelling of a path within the file system.
func clean(name string) string { return path.Clean("/" + name) }

func (s *Service) resolve(name string) (n meta.Inode, err error) {
	err = s.config.Replica.Read(func(t meta.Tree) error {
		n, err = t.Resolve(name)
		return err
	})
	if err != nil {
		return n, fmt.Errorf("%q: %w", name, err)
	}
	return n, nil
}

// walk visits the regular files at and below an inode, once for each name. It
// holds the replica only between visits, so the tree may change under it.
func (s *Service) walk(ctx context.Context, ino meta.Ino, visit func(file) error) error {
	var n meta.Inode
	var v meta.Version
	err := s.config.Replica.Read(func(t meta.Tree) (err error) {
		if n, err = t.Inode(ino); err == nil {
			v, err = t.Version(ino, n.Version)
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	case n.IsRegular():
		return visit(file{ino, v.Recipe})
	case !n.IsDir():
		return nil
	}
	for after := uint64(0); ; {
		var entries []meta.Entry
		err := s.config.Replica.Read(func(t meta.Tree) (err error) {
			entries, err = t.List(ino, after, entriesPerPage)
			return err
		})
		if err != nil || len(entries) == 0 {
			return err
		}
		for _, e := range entries {
			if err := s.walk(ctx, e.Ino, visit); err != nil {
				return err
			}
			after = e.Offset
		}
	}
}

// coverage says which inodes are at or below some roots. It starts as the set
// of those roots, and remembers its answers.
type coverage map[meta.Ino]bool

func (c coverage) covers(t meta.Tree, ino meta.Ino) (bool, error) {
	if covered, known := c[ino]; known {
		return covered, nil
	}
	c[ino] = false
	parents, err := t.Parents(ino)
	for i := 0; i < len(parents) && err == nil && !c[ino]; i++ {
		c[ino], err = c.covers(t, parents[i])
	}
	return c[ino], err
}
