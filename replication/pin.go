package replication

import (
	"errors"
	"path"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// pin is a user's wish to keep a file or a tree on this node. It follows its
// inode through renames and, once that is deleted, adopts what takes its place.
type pin struct {
	ino  meta.Ino
	path string // where the inode was last seen
	// name is the one that a pinned file had. An editor may save by renaming the
	// file aside and writing a new one, so a file of this name beside the inode
	// is pinned too. It is empty for a directory.
	name string
	// filled says that the content was once all here. From then on, following
	// events is enough.
	filled bool

	fillers int  // calls that are filling it now
	starved bool // the last of those marked what was here, and could not reach the rest
}

func (p *pin) fields(c *codec.Codec) {
	codec.Uint(c, &p.ino)
	c.String(&p.path)
	c.String(&p.name)
	c.Bool(&p.filled)
}

// root is something that a pin covers, with all that is below it.
type root struct {
	forest *meta.Forest
	in     ident.Container
	ino    meta.Ino
	path   string
}

func within(f *meta.Forest, roots []root) []root {
	return slices.DeleteFunc(slices.Clone(roots), func(r root) bool { return r.forest != f })
}

// locate brings the pin up to date with a forest, and returns what it covers.
func (p *pin) locate(f *meta.Forest) (roots []root, err error) {
	n, err := inodeAt(f, p.path)
	if err == nil && n.Ino != p.ino {
		n, err = p.pursue(f, n)
	}
	if err != nil {
		return nil, err
	}
	if n.Links > 0 {
		roots = append(roots, root{f, n.In, p.ino, p.path})
	}
	if p.name == "" || p.name == path.Base(p.path) {
		return roots, nil
	}
	beside := path.Join(path.Dir(p.path), p.name)
	there, err := inodeAt(f, beside)
	if err != nil || !there.IsRegular() {
		return roots, err
	}
	if len(roots) == 0 {
		p.ino, p.path = there.Ino, beside
	}
	return append(roots, root{f, there.In, there.Ino, beside}), nil
}

// pursue finds the inode of a pin whose path leads to another, or nowhere.
func (p *pin) pursue(f *meta.Forest, there meta.Located) (meta.Located, error) {
	n, err := f.Locate(p.ino)
	switch {
	case errors.Is(err, meta.ErrElsewhere): // between two containers
		return meta.Located{}, nil
	case err != nil && !errors.Is(err, meta.ErrNotFound):
		return n, err
	case n.Links > 0:
		moved, err := f.PathOf(n)
		if err == nil {
			p.path = moved
		} else if !errors.Is(err, meta.ErrNotFound) { // or a container above it is behind
			return n, err
		}
	case there.Ino != 0:
		n, p.ino = there, there.Ino
		if there.IsDir() { // it may be older than the pin, if the two were merged
			p.filled, p.starved = false, false
		}
	}
	return n, nil
}

// inodeAt returns the zero value for a path that leads nowhere.
func inodeAt(f *meta.Forest, name string) (meta.Located, error) {
	n, err := f.Resolve(name)
	if errors.Is(err, meta.ErrNotFound) || errors.Is(err, meta.ErrElsewhere) {
		return meta.Located{}, nil
	}
	return n, err
}
