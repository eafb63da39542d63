package meta

import (
	"errors"
	"io/fs"
	"strings"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// Located is an inode, and the container that has it.
type Located struct {
	Inode
	In ident.Container
}

// In returns the container that has the inode of an entry in a directory.
func (e Entry) In(dir Ino) ident.Container {
	if e.IsGraft() {
		return e.Ino.Container()
	}
	return dir.Container()
}

// Resolve finds a slash-separated path from "/". It follows no links.
func (f *Forest) Resolve(path string) (Located, error) {
	ino, in := Root, ident.Top
	for name := range strings.SplitSeq(path, "/") {
		if name == "" || name == "." {
			continue
		}
		e, err := from(f, in, func(t Tree) (Entry, error) { return t.Lookup(ino, name) })
		if err != nil {
			return Located{}, err
		}
		ino, in = e.Ino, e.In(ino)
	}
	return f.inode(in, ino)
}

func (f *Forest) inode(in ident.Container, ino Ino) (Located, error) {
	n, err := from(f, in, func(t Tree) (Inode, error) { return t.Inode(ino) })
	return Located{n, in}, err
}

// Locate finds an inode by its number alone. It returns ErrElsewhere if the file
// has left one container and, as far as this node has got, arrived in no other.
func (f *Forest) Locate(ino Ino) (Located, error) {
	at, err := f.inode(ino.Container(), ino)
	if !errors.Is(err, ErrElsewhere) && !errors.Is(err, ErrNotFound) {
		return at, err
	}
	return f.Trace(ino)
}

// Trace is Locate that asks every replica, and believes the one that knows of the
// most moves: others may be behind, and the trail may lead through a container that
// has been removed. Beside ErrElsewhere it gives the last departure's MovedTo and Hops.
func (f *Forest) Trace(ino Ino) (last Located, err error) {
	err = ErrNotFound
	for _, c := range f.Containers() {
		switch at, atErr := f.inode(c, ino); {
		case errors.Is(atErr, ErrNotFound):
		case atErr != nil && !errors.Is(atErr, ErrElsewhere):
			return Located{}, atErr
		case last.In == 0, at.Hops > last.Hops, at.Hops == last.Hops && atErr == nil:
			last, err = at, atErr
		}
	}
	return last, err
}

// GraftOf returns the name that a container's top has, or last had, in its
// parent container. Its Dir is the top's "..". That of "/" is "/", with no Name.
func (f *Forest) GraftOf(c ident.Container) (Link, error) {
	in, err := from(f, c, Tree.Info)
	if err != nil || c == ident.Top {
		return Link{Ino: Root, Dir: Root}, err
	}
	return from(f, in.Parent(), func(t Tree) (Link, error) { return t.Place(TopOf(c)) })
}

// Path returns the path of a name in a directory, from "/".
func (f *Forest) Path(dir Ino, name string) (string, error) {
	for {
		path, err := from(f, dir.Container(), func(t Tree) (string, error) { return t.Path(dir, name) })
		if err != nil || dir.Container() == ident.Top {
			return path, err
		}
		at, err := f.GraftOf(dir.Container())
		if err != nil {
			return "", err
		}
		dir, name = at.Dir, at.Name+path
	}
}

// PathOf returns the first path of an inode or, if it has none, its last.
func (f *Forest) PathOf(n Located) (string, error) {
	if n.Ino == Root {
		return "/", nil
	}
	at, err := from(f, n.In, func(t Tree) (Link, error) { return t.Place(n.Ino) })
	if n.Ino.IsTop() {
		at, err = f.GraftOf(n.In)
	}
	if err != nil {
		return "", err
	}
	return f.Path(at.Dir, at.Name)
}

// Walk visits every entry below a directory, across grafts, each directory before
// what it holds. No replica is held during a visit, which may return fs.SkipDir
// to pass over what is below its entry.
func (f *Forest) Walk(dir Ino, visit func(dir Ino, e Entry) error) error {
	const entriesPerPage = 256
	for after := uint64(0); ; {
		page, err := from(f, dir.Container(), func(t Tree) ([]Entry, error) { return t.List(dir, after, entriesPerPage) })
		if err != nil || len(page) == 0 {
			return err
		}
		for _, e := range page {
			if err = visit(dir, e); err == nil && e.IsDir() {
				err = f.Walk(e.Ino, visit)
			}
			if err != nil && !errors.Is(err, fs.SkipDir) {
				return err
			}
			after = e.Offset
		}
	}
}
