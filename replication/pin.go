package replication

import (
	"errors"
	"path"

	"github.com/fluidfs/fluidfs/internal/codec"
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

	fillers int // calls that are filling it now
}

func (p *pin) fields(c *codec.Codec) {
	codec.Uint(c, &p.ino)
	c.String(&p.path)
	c.String(&p.name)
	c.Bool(&p.filled)
}

// root is something that a pin covers, with all that is below it.
type root struct {
	ino  meta.Ino
	path string
}

// locate brings the pin up to date with a tree, and returns what it covers.
func (p *pin) locate(t meta.Tree) (roots []root, err error) {
	n, err := t.Inode(p.ino)
	if err != nil && !errors.Is(err, meta.ErrNotFound) {
		return nil, err
	}
	there, err := inodeAt(t, p.path)
	switch {
	case err != nil:
		return nil, err
	case there.Ino == p.ino:
	case n.Links > 0:
		moved, err := pathOf(t, p.ino)
		if err != nil {
			return nil, err
		}
		p.path = moved
	case there.Ino != 0:
		n, p.ino = there, there.Ino
	}
	if n.Links > 0 {
		roots = append(roots, root{p.ino, p.path})
	}
	if p.name == "" || p.name == path.Base(p.path) {
		return roots, nil
	}
	beside := path.Join(path.Dir(p.path), p.name)
	if there, err = inodeAt(t, beside); err != nil || !there.IsRegular() {
		return roots, err
	}
	if len(roots) == 0 {
		p.ino, p.path = there.Ino, beside
	}
	return append(roots, root{there.Ino, beside}), nil
}

// inodeAt returns the zero Inode for a path that leads nowhere.
func inodeAt(t meta.Tree, name string) (meta.Inode, error) {
	n, err := t.Resolve(name)
	if errors.Is(err, meta.ErrNotFound) {
		return meta.Inode{}, nil
	}
	return n, err
}

// pathOf returns a path to an inode that has a name.
func pathOf(t meta.Tree, ino meta.Ino) (string, error) {
	name := ""
	for ino != meta.Root {
		parents, err := t.Parents(ino)
		if err != nil {
			return "", err
		}
		if len(parents) == 0 {
			return "", meta.ErrNotFound
		}
		base, err := nameIn(t, parents[0], ino)
		if err != nil {
			return "", err
		}
		name, ino = path.Join(base, name), parents[0]
	}
	return clean(name), nil
}

func nameIn(t meta.Tree, dir, ino meta.Ino) (string, error) {
	for after := uint64(0); ; {
		entries, err := t.List(dir, after, entriesPerPage)
		if err != nil {
			return "", err
		}
		if len(entries) == 0 {
			return "", meta.ErrNotFound
		}
		for _, e := range entries {
			if e.Ino == ino {
				return e.Name, nil
			}
			after = e.Offset
		}
	}
}
