package meta

import (
	"errors"
	"strings"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// Trail is how far a path leads in one container. It ends at the path's last name, or
// before that at one which is missing, is a graft, or is no directory.
type Trail struct {
	Dirs  []Ino  // those that were looked in, from the top
	Name  string // that was looked for in the last of them
	Entry Entry  // what it has under that name, if anything
	Rest  string // of the path, after the name
}

// Follow walks a path, which has no slash at either end, from the top of a container.
// The empty path leads to the top itself, by no directory. No link is followed.
func Follow(in ident.Container, path string, lookup func(dir Ino, name string) (Entry, error)) (Trail, error) {
	const usualDepth = 4
	at := Trail{Dirs: make([]Ino, 0, usualDepth), Entry: Entry{Ino: TopOf(in), Type: TypeDir}, Rest: path}
	for at.Rest != "" && at.Entry.IsDir() && !at.Crosses() {
		dir, err := at.Entry.Ino, error(nil)
		at.Dirs = append(at.Dirs, dir)
		at.Name, at.Rest, _ = strings.Cut(at.Rest, "/")
		if at.Entry, err = lookup(dir, at.Name); errors.Is(err, ErrNotFound) {
			at.Entry = Entry{}
		} else if err != nil {
			return at, err
		}
	}
	return at, nil
}

// Crosses reports whether the trail goes on in another container.
func (at Trail) Crosses() bool { return len(at.Dirs) > 0 && at.Entry.IsGraft() }

// Dir returns the last directory that was looked in.
func (at Trail) Dir() Ino { return at.Dirs[len(at.Dirs)-1] }

// Missing returns how many of the path's names are still to be made.
func (at Trail) Missing() int {
	switch {
	case at.Entry.Ino != 0:
		return 0
	case at.Rest == "":
		return 1
	}
	return 2 + strings.Count(at.Rest, "/")
}

// Err says why the trail does not end at what the path names.
func (at Trail) Err() error {
	switch {
	case at.Entry.Ino == 0:
		return ErrNotFound
	case at.Rest == "":
		return nil
	case at.Crosses():
		return ErrElsewhere
	}
	return ErrNotDir
}

// Reads returns the directories whose leases cover all that a reader of the path sees.
func (at Trail) Reads() []Ino {
	if at.Entry.IsDir() && !at.Crosses() {
		return append(at.Dirs, at.Entry.Ino)
	}
	return at.Dirs
}
