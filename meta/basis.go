package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/chunk"
)

// BaseOf returns the file and the version whose content a change builds on, or zeros.
func BaseOf(change Change) (Ino, OpID) {
	switch change := change.(type) {
	case *Write:
		return change.Ino, change.Base
	case *Fork:
		return change.Of, change.Base
	case *Recut:
		return change.Ino, change.Version
	case *Request:
		return change.Over.Ino, change.Over.Version
	}
	return 0, OpID{}
}

// Founds reports whether the state has the version that a change builds on, with the recipe
// that the change took it to have, and returns the file that bears it.
func (t Tree) Founds(change Change, old chunk.Recipe) (bearer Ino, _ bool, _ error) {
	file, base := BaseOf(change)
	bearer, err := t.Bearer(file, base)
	if err != nil {
		return 0, false, err
	}
	version, err := t.Version(bearer, base)
	if errors.Is(err, ErrNotFound) {
		return 0, false, nil
	}
	return bearer, err == nil && version.Recipe.Equal(old), err
}
